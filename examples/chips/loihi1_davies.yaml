# Loihi 1 with the energies that Intel simulated before it had silicon.
version: 1
name: loihi1-davies
based_on: loihi1
notes:
  - Energies are from a pre-silicon simulation at 0.75 V. Times are those of loihi1.

dense_event_joules:
  value: 23.6e-12
  source: &table Davies et al. 2018, Table 2, as quoted in github.com/dyigitpolat/mimarsinan
conv_event_joules: {value: 23.6e-12, source: *table}
neuron_update_joules: {value: 52e-12, source: *table}
active_update_joules: {value: 29e-12, source: *table} # 81 pJ in all
spike_joules: {value: 0, source: Not listed in the table}
message_out_joules: {value: 1.7e-12, source: *table}
hop_y_joules: {value: 4.0e-12, source: *table}
