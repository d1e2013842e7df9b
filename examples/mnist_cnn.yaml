# The paper's MNIST network. Fine-tune it for the chip afterwards, as docs/results.md shows.
Network:
  dataset: MNIST
  n_steps: 5
  tau_m: 5
  tau_s: 3
  threshold: 0.25  # the surrogate's width is fixed, so this makes it four times as wide
  weight_scale: 0.25
  bias: true
  loss: kernel
  target_train: [0, 1, 1, 1, 1]
  epochs: 50
  batch_size: 100
  lr: 0.0007
  schedule: cosine
  weight_decay: 0.15
  augment: {shift: 2, rotate: 10, scale: 0.1}
Layers: 15C5-P2-40C5-P2-300
