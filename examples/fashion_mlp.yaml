# The paper's 400-400 network for Fashion-MNIST. docs/results.md has its accuracy.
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
  epochs: 80
  batch_size: 200
  lr: 0.0005
  schedule: cosine
  weight_decay: 0.15
Layers: D0.1-400-D0.1-400-D0.1
