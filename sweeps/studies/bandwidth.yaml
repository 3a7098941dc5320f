# Verma and Smith: whether a transfer takes on its style's bandwidth, with and without each envelope loss.
task: transfer
preset: verma-smith
base: {extractor.filters: 12, loss.content_weight: 3, loss.frequency_envelope_weight: 10}
objective: "sweeps.studies.bandwidth:bandwidth_gain"
space:
  loss.frequency_envelope_weight: {grid: [10, 0]}
  loss.time_envelope_weight: {grid: [1, 0]}
