seed: 0
trainer:
  max_steps: 2
  devices: 1
  nodes: 1
  accelerator: auto
  timeout_seconds: 1800.0
  precision: auto
  accumulate: 1
  checkpoint_every: 10
  keep_checkpoints: 1
  validate_every: 20
  patience: null
  export: last
  max_skipped_steps: 5
  init_from: null
optim:
  name: muon
  lr: 0.005
  weight_decay: 0.0
  schedule: constant
  decay: 0.98
  decay_every: 625
  warmup_steps: 5
  clip_norm: 1.0
data:
  batch_size: 4
  test_fold: null
  validation_share: 0.0
  workers: null
  cache_mb: 1024
  seconds: 0.1
  domains: null
  validation_clips: 2
wandb:
  mode: 'off'
  project: timbreworks
  entity: null
model:
  sample_rate: 4000
  frame_samples: 100
  latents: 16
  encoder:
    blocks: 1
    layers: 1
    channels: 2
  decoder:
    blocks: 1
    layers: 2
    channels: 2
  frame_units: 8
  linear_input: true
  denoise: true
augment:
  detune_semitones: 0.5
  colour_db: 5.0
  input_noise: 0.6
  input_decoy: 0.6
  input_gain_db: 6.0
  latent_noise: 0.07
confusion:
  weight: 0.01
  channels: 8
guide_weight: 400.0
validate_pitch: true
recompute: false
add_to: null
