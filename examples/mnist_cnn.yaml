# The paper's MNIST network, with a recipe that aims at its accuracy on Loihi.
Network:
  dataset: MNIST
  n_steps: 5
  tau_m: 5
  tau_s: 3
  bias: true
  loss: kernel
  target_train: [0, 1, 1, 1, 1]
  epochs: 50
  batch_size: 100
  lr: 0.002
  schedule: cosine
  weight_decay: 0.05
  augment: {shift: 2, rotate: 10, scale: 0.1}
Layers: 15C5-P2-40C5-P2-300
