# Mor and others (2018), as published. They trained for six days on eight V100s.
model:
  design: autoregressive
  sample_rate: 16000
  frame_samples: 800
  latents: 64
  frame_units: 0
  linear_input: false
  denoise: false
  encoder: {blocks: 3, layers: 10, channels: 128}
  decoder: {blocks: 4, layers: 10, channels: 128}
augment: {detune_semitones: 0.5, colour_db: 0, input_noise: 0, input_decoy: 0, input_gain_db: 0, latent_noise: 0}
confusion: {weight: 0.01, channels: 100, scheduled: false}
guide_weight: 0
validate_pitch: false
data: {batch_size: 16, seconds: 1, validation_clips: 32, max_validation_clips: 48}
# The paper's decay "every 10,000 samples" is one every 10,000 batches in the authors' code.
optim:
  name: adamw
  lr: 0.001
  weight_decay: 0
  schedule: stepped
  decay: 0.98
  decay_every: 10000
  warmup_steps: 0
  clip_norm: null
  clip_value: 1
trainer: {max_steps: 200000, checkpoint_every: 500, validate_every: 2500, export: last, loss_scale: 4096}
