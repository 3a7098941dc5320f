seed: 0
device: auto
threads: 1
max_seconds: 1800.0
output_rate: null
start: matched
representation:
  sample_rate: 22050
  n_fft: 2048
  window_samples: null
  hop_samples: 256
  frequency: linear
  bands: null
  fmin_hz: 40.0
  gain: 272.2916509371693
  scale: 7.0
  domain: spectrogram
extractor:
  name: shallow
  filters: 256
  kernel: 5
  orientation: frequency
  weights: null
  hub: null
  random: false
loss:
  scale: relative
  style_weight: 1.0
  style_layers: null
  blend: null
  bound_weight: 0.0
  time_envelope_weight: 0.0
  frequency_envelope_weight: 0.0
  content_weight: 0.14187990379644366
  content_layers: null
optim:
  name: lbfgs
  steps: 8
  lr: null
  line_search: true
  history: 10
  tolerance: 0.0
  patience: 3
phase:
  start: content
  iterations: 8
stretch:
  seconds: 6.0
  overlap_seconds: 0.5
strength: 0.7253256139359623
