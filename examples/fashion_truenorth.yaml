# Fashion-MNIST on TrueNorth's cores. docs/truenorth.md has the results and explains the keys.
Network:
  target: truenorth
  dataset: FashionMNIST
  n_steps: 6
  epochs: 5
  batch_size: 96
  lr: 0.006
  schedule: cosine
  loss: softmax
  logit_scale: 3
  reset: subtract

# A window of 4 x 4 x 8 channels fills the 256 axons of a core exactly.
Layers:
  conv_1: {type: conv, out_channels: 16, kernel_size: 4, stride: 2, padding: 1}
  conv_2: {type: conv, out_channels: 64, kernel_size: 4, stride: 2}
  hidden: {type: linear, n_outputs: 1728}
  output: {type: linear, n_outputs: 10}

TrueNorth:
  votes: 70
