# MNIST on TrueNorth's cores. docs/truenorth.md has the results and explains the keys.
Network:
  target: truenorth
  dataset: MNIST
  n_steps: 4
  epochs: 8
  batch_size: 96
  lr: 0.005
  schedule: cosine
  loss: softmax
  logit_scale: 6
  reset: subtract
  augment: {shift: 1}

# A window of 4 x 4 x 8 channels fills the 256 axons of a core exactly.
Layers:
  conv_1: {type: conv, out_channels: 16, kernel_size: 6, stride: 2, padding: 2}
  conv_2: {type: conv, out_channels: 64, kernel_size: 4, stride: 2}
  hidden: {type: linear, n_outputs: 1728}
  output: {type: linear, n_outputs: 10}

TrueNorth:
  votes: 70
