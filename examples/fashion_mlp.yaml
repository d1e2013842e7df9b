# The paper's 400-400 network for Fashion-MNIST. docs/results.md has its accuracy.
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
  label_smoothing: 0.05
  epochs: 80
  batch_size: 200
  lr: 0.002
  schedule: cosine
  weight_decay: 0.1
  augment: {erase: 7}
  mixup: 0.3
Layers: D0.1-400-D0.1-400-D0.1
