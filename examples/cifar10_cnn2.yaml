# The paper's CIFAR-10 CNN 2. It needs a GPU, and we have not trained it. The settings are those
# of cifar10_small.yaml, with more epochs and stronger augmentation for the larger network.
Network:
  dataset: CIFAR10
  n_steps: 5
  tau_m: 5
  tau_s: 1.5
  threshold: 0.5  # the surrogate's width is fixed, so this makes it twice as wide
  weight_scale: 0.5
  fold_batch_norm: true
  loss: current
  label_smoothing: 0.1
  validation: 2000
  epochs: 100
  batch_size: 100
  optimizer: muon
  lr: 0.005
  schedule: cosine
  weight_decay: 0.2
  precision: auto
  augment: {flip: true, shift: 4, erase: 8}
Layers: 128C3P1-256C3P1-P2-512C3P1-P2-1024C3P1-512C3P1-1024-512
