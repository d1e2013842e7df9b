# The paper's CIFAR-10 CNN 1 at a quarter of its width, for a CPU. See docs/results.md.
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
  validation: 1000
  epochs: 18
  batch_size: 100
  optimizer: muon
  lr: 0.005
  schedule: cosine
  weight_decay: 0.2
  precision: auto
  augment: {flip: true, shift: 2}
Layers: 24C3P1-64C3P1-P2-96C3P1-P2-96C3P1-64C3P1-256-256
