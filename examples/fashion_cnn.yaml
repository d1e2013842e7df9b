# The paper's Fashion-MNIST CNN, 32C5-P2-64C5-P2-1024, with padding that keeps each map's size.
Network:
  dataset: FashionMNIST
  n_steps: 5
  tau_m: 5
  tau_s: 1.5
  mean: 0.286
  std: 0.353
  threshold: 0.5  # the surrogate's width is fixed, so this makes it twice as wide
  weight_scale: 0.5
  fold_batch_norm: true
  loss: current
  label_smoothing: 0.1
  epochs: 36
  batch_size: 100
  lr: 0.003
  schedule: cosine
  weight_decay: 0.1
  augment: {flip: true, shift: 1, erase: 7}
Layers: 32C5P2-P2-64C5P2-P2-D0.1-1024-D0.2
