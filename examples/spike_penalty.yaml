# A small CNN for spike_penalty.py.
Network:
  dataset: FashionMNIST
  n_steps: 5
  weight_scale: 3
  batch_size: 100
  lr: 0.002
  schedule: cosine
  validation: 0
Layers: 12C4S2-32C3S2-200
