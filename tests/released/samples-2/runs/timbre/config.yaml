seed: 0
trainer:
  max_steps: 2
  devices: 1
  nodes: 1
  accelerator: auto
  timeout_seconds: 1800.0
  precision: auto
  loss_scale: 1024.0
  deterministic: false
  accumulate: 1
  checkpoint_every: 20
  keep_checkpoints: 1
  validate_every: 30
  patience: null
  export: last
  max_skipped_steps: 5
  init_from: null
  callbacks: null
  loggers: null
  profiler: null
optim:
  name: adamw
  lr: 0.005
  weight_decay: 0.01
  schedule: constant
  decay: 0.98
  decay_every: 625
  warmup_steps: 5
  clip_norm: null
data:
  batch_size: 4
  test_fold: null
  validation_share: 0.0
  max_validation_clips: 1024
  shuffle_shards: null
  workers: null
  cache_mb: 1024
  disk_cache_mb: null
  frames: 8
  family: null
wandb:
  mode: 'off'
  project: timbreworks
  entity: null
  log_model: false
model:
  sample_rate: 44100
  n_fft: 4096
  window_samples: null
  hop_samples: 512
  coding: harmonic
  context_frames: 0
  widths:
  - 4
  lstm_units: 4
  activation: gelu
  batch_norm: false
  dropout: 0.0
  init_std: null
augment:
  transpose_semitones: 4.0
  bend_semitones: 0.5
  colour_db: 0.0
  gain_db: 6.0
  chord_share: 0.0
