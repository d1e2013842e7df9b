# The paper's Fashion-MNIST CNN, 32C5-P2-64C5-P2-1024, with padding that keeps each map's size.
Network:
  dataset: FashionMNIST
  n_steps: 5
  tau_m: 5
  tau_s: 3
  mean: 0.286
  std: 0.353
  threshold: 0.25  # the surrogate's width is fixed, so this makes it four times as wide
  weight_scale: 0.25
  bias: true
  loss: kernel
  target_train: [0, 1, 1, 1, 1]
  epochs: 20
  batch_size: 64
  lr: 0.0005
  schedule: cosine
  weight_decay: 0.15
  augment: {flip: true}
Layers: 32C5P2-P2-64C5P2-P2-D0.2-1024
