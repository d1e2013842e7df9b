# The paper's CIFAR-10 CNN 2, 128C3-256C3-P2-512C3-P2-1024C3-512C3-1024-512. It needs a GPU.
Network:
  dataset: CIFAR10
  n_steps: 5
  tau_m: 5
  tau_s: 3
  loss: kernel
  epochs: 150
  batch_size: 50
  lr: 0.0002
Layers:
  conv_1: {type: conv, out_channels: 128, kernel_size: 3, padding: 1, weight_scale: 5}
  dropout_1: {type: dropout, p: 0.2}
  conv_2: {type: conv, out_channels: 256, kernel_size: 3, padding: 1, weight_scale: 5}
  pooling_1: {type: pooling, kernel_size: 2}
  dropout_2: {type: dropout, p: 0.2}
  conv_3: {type: conv, out_channels: 512, kernel_size: 3, padding: 1, weight_scale: 5}
  pooling_2: {type: pooling, kernel_size: 2}
  dropout_3: {type: dropout, p: 0.2}
  conv_4: {type: conv, out_channels: 1024, kernel_size: 3, padding: 1, weight_scale: 5}
  dropout_4: {type: dropout, p: 0.2}
  conv_5: {type: conv, out_channels: 512, kernel_size: 3, padding: 1, weight_scale: 5}
  dropout_5: {type: dropout, p: 0.2}
  linear_1: {type: linear, n_outputs: 1024}
  dropout_6: {type: dropout, p: 0.2}
  linear_2: {type: linear, n_outputs: 512}
  dropout_7: {type: dropout, p: 0.2}
  output: {type: linear, n_outputs: 10}
