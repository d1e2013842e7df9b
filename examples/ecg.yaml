# Names the wave of a heartbeat at each of 1,301 steps, from 4 lines of an electrocardiogram.
# The data is PhysioNet's QT Database: see docs/results.md. Give its file with --data.
Network:
  n_steps: 1301
  input_shape: 4
  axes: [steps, channels]
  standardize: false
  tau_m: 3
  tau_s: 8
  learn_tau: true
  bias: true
  readout: voltage
  validation: 0
  epochs: 60
  batch_size: 4
  optimizer: muon
  lr: 0.005
  schedule: cosine
  weight_decay: 0.04
  augment:
    time_stretch: 0.15
    # Each of two leads has a line for a rise and one for a fall. Invert either, or swap the two.
    permute_channels: [[2, 3, 0, 1], [1, 0, 2, 3], [0, 1, 3, 2]]
Layers:
  first: {type: linear, n_outputs: 96, recurrent: true}
  second: {type: linear, n_outputs: 96, recurrent: true}
  output: {type: linear, n_outputs: 6, tau_m: 8, skip_from: first}
