# CIFAR-10 CNN 1, set to learn something from a few thousand images on a CPU: no dropout, no
# augmentation, and a loss that silent outputs do not satisfy.
Network:
  dataset: CIFAR10
  threshold: 0.25
  loss: softmax
  epochs: 1
  batch_size: 20
  lr: 0.00015
  schedule: cosine
  augment: {}
  validation: 100
Layers: 96C3P1-256C3P1-P2-384C3P1-P2-384C3P1-256C3P1-1024-1024
