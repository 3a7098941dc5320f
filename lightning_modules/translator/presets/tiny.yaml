# Seconds of work: for tests and the first look at a new machine.
model:
  sample_rate: 4000
  frame_samples: 100
  encoder: {blocks: 1, layers: 2, channels: 8}
  decoder: {blocks: 1, layers: 3, channels: 8}
confusion: {channels: 8}
data: {batch_size: 4, seconds: 0.25, validation_clips: 2}
optim: {schedule: constant, warmup_steps: 5}
trainer: {max_steps: 40, checkpoint_every: 10, validate_every: 20}
