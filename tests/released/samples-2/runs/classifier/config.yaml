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
  checkpoint_every: 25
  keep_checkpoints: 1
  validate_every: 50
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
  weight_decay: 0.05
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
wandb:
  mode: 'off'
  project: timbreworks
  entity: null
  log_model: false
model:
  seconds: 0.5
  tidy: true
  spectrogram:
    sample_rate: 16000
    n_fft: 512
    window_samples: null
    hop_samples: 256
    frequency: mel
    bands: 32
    fmin_hz: 40.0
    gain: 300.0
    scale: 7.0
  network:
    name: compact
    channels: 2
    kernel: 11
    orientation: frequency
    dropout: 0.2
  texture_share: 0.0
augment:
  gain_db: 6.0
  mix_share: 0.5
  mask_share: 0.16
label_smoothing: 0.1
