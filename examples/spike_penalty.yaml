# A small CNN for spike_penalty.py. Most of its energy goes to hidden spikes, not to the input.
Network:
  dataset: FashionMNIST
  n_steps: 5
  epochs: 1
  batch_size: 100
  lr: 0.002
  schedule: cosine
  validation: 1000
Layers: 12C4S2-32C3S2-200
