# The paper's N-MNIST network, 12C5-P2-64C5-P2, on the first 30 bins of 3 ms.
Network:
  dataset: NMNIST
  n_steps: 30
  tau_m: 8
  tau_s: 4
  loss: count
  desired_count: 15
  undesired_count: 3
  epochs: 100
  batch_size: 50
  lr: 0.001
  schedule: cosine
  augment: {shift: 2}
Layers: 12C5P1-P2-64C5-P2
