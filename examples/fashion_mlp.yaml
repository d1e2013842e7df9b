# The paper's 400-400 network for Fashion-MNIST, with a recipe that beats its accuracy on Loihi.
Network:
  dataset: FashionMNIST
  n_steps: 5
  tau_m: 5
  tau_s: 3
  mean: 0.286
  std: 0.353
  bias: true
  loss: kernel
  target_train: [0, 1, 1, 1, 1]
  epochs: 100
  batch_size: 200
  lr: 0.0015
  schedule: cosine
  weight_decay: 0.05
Layers: D0.1-400-D0.1-400-D0.1
