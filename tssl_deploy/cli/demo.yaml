# The paper's 400-400 network, on the 7,000 training images that ship in the package.
Network:
  dataset: FashionMNIST-sample
  n_steps: 5
  epochs: 8
  batch_size: 50
  lr: 0.001
  schedule: cosine
  validation: 500
Layers: 400-400
