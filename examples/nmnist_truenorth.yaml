# N-MNIST's events on TrueNorth's cores: each pixel and polarity is an input line.
Network:
  target: truenorth
  dataset: NMNIST
  n_steps: 16
  bin_seconds: 0.006
  epochs: 8
  batch_size: 32
  augment: {shift: 1}

Layers: 16C6S3-64C4S2-512
