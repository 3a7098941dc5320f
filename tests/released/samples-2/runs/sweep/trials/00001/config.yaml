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
  content_weight: null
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
strength: 0.6
channels: mono
notes:
  keep_formants: 0.5
  follow_loudness: 0.3
  vibrato: 0.6
  release_seconds: 0.025
  rhythm_weight: 0.3
mosaic:
  continuity: 70.0
  envelope: 0.3
  speech_envelope: 0.95
  rhythm_weight: 8.0
  speech_weight: 3.0
gains:
  bands: 40
  step_seconds: 0.064
  gram_weight: 10.0
  moments_weight: 1.0
  smooth_weight: 0.5
  noise_weight: 20.0
  fundamental_weight: 2.0
