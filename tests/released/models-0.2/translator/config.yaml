seed: 0
trainer:
  max_steps: 2
  devices: 1
  nodes: 1
  accelerator: auto
  timeout_seconds: 1800.0
  precision: auto
  loss_scale: 64.0
  deterministic: false
  accumulate: 1
  checkpoint_every: 10
  keep_checkpoints: 1
  validate_every: 20
  patience: null
  export: last
  max_skipped_steps: 5
  init_from: null
  callbacks: null
  loggers: null
  profiler: null
optim:
  name: muon
  lr: 0.01
  weight_decay: 0.0
  schedule: constant
  decay: 0.98
  decay_every: 625
  warmup_steps: 5
  clip_norm: 1.0
  clip_value: null
data:
  batch_size: 4
  test_fold: null
  validation_share: 0.0
  max_validation_clips: 1024
  shuffle_shards: null
  workers: null
  cache_mb: 1024
  disk_cache_mb: null
  seconds: 0.25
  domains: null
  validation_clips: 2
wandb:
  mode: 'off'
  project: timbreworks
  entity: null
  log_model: false
model:
  sample_rate: 4000
  frame_samples: 100
  latents: 4
  encoder:
    blocks: 1
    layers: 1
    channels: 2
  decoder:
    blocks: 1
    layers: 2
    channels: 2
  frame_units: 128
  linear_input: true
  denoise: true
  design: parallel
  authors_code: false
augment:
  detune_semitones: 0.5
  colour_db: 5.0
  input_noise: 0.6
  input_decoy: 0.6
  input_gain_db: 6.0
  latent_noise: 0.3
confusion:
  weight: 0.01
  channels: 8
  scheduled: true
guide_weight: 400.0
latent_penalty: 0.04
validate_pitch: true
recompute: null
add_to: null
