task: transfer
preset: tiny
space:
  strength:
  - uniform:
    - 0.45
    - 0.65
  loss.content_weight:
  - loguniform:
    - 0.1
    - 10.0
  gains.bands:
  - loguniform:
    - 24
    - 96
  gains.step_seconds:
  - loguniform:
    - 0.024
    - 0.125
  gains.gram_weight:
  - loguniform:
    - 0.5
    - 50.0
  gains.moments_weight:
  - loguniform:
    - 0.4
    - 20.0
  gains.smooth_weight:
  - loguniform:
    - 0.05
    - 2.5
  gains.noise_weight:
  - loguniform:
    - 5.0
    - 100.0
  gains.fundamental_weight:
  - loguniform:
    - 0.2
    - 10.0
  notes.keep_formants:
  - uniform:
    - 0.0
    - 1.0
  notes.follow_loudness:
  - uniform:
    - 0.0
    - 1.0
  notes.vibrato:
  - uniform:
    - 0.0
    - 1.0
  notes.release_seconds:
  - loguniform:
    - 0.01
    - 0.1
  mosaic.envelope:
  - uniform:
    - 0.0
    - 0.8
search: optuna
scheduler: asha
asha:
  rungs: 2
  reduction: 3
objective: null
objectives: []
start_from: null
trials: 2
seed: 0
max_minutes: null
concurrency: null
resources:
  cpus: null
  gpus: null
retries: 2
wait_minutes: 10.0
wandb:
  mode: 'off'
  project: timbreworks
  entity: null
  log_model: false
pairs:
- content: /tmp/samples/corpus/flute/57.wav
  style: /tmp/samples/corpus/reed/62.wav
held_out: []
score_version: 2
base:
  seed: 0
  device: auto
  threads: null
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
