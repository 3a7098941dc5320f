seed: 0
device: auto
threads: 1
max_seconds: 1800.0
output_rate: null
start: auto
representation:
  sample_rate: 22050
  n_fft: 1024
  window_samples: null
  hop_samples: 256
  frequency: linear
  bands: null
  fmin_hz: 40.0
  gain: 10.0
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
strength: 0.5626628069679812
channels: mono
notes:
  keep_formants: 0.9777455335300882
  follow_loudness: 0.9689729324272746
  vibrato: 0.5338388743447284
  release_seconds: 0.026598671644954087
  rhythm_weight: 0.3
mosaic:
  continuity: 70.0
  envelope: 0.1639058733826854
  speech_envelope: 0.95
  rhythm_weight: 8.0
  speech_weight: 3.0
gains:
  bands: 94
  step_seconds: 0.10035828567226182
  gram_weight: 14.684917625143072
  moments_weight: 0.4901558553007182
  smooth_weight: 1.094445557636992
  noise_weight: 62.15054499020383
  fundamental_weight: 7.3673425608411485
