# The paper's design, cut down to 8 kHz and 20 minutes on two cores, with aids that the paper lacks. It hisses.
model:
  design: autoregressive
  sample_rate: 8000
  frame_samples: 200
  latents: 16
  encoder: {blocks: 1, layers: 8, channels: 32}
  decoder: {blocks: 2, layers: 7, channels: 32}
augment: {latent_noise: 0.07}
confusion: {channels: 100}
data: {batch_size: 6, seconds: 0.125}
optim: {lr: 0.005}
trainer: {max_steps: 6000, validate_every: 1000, export: best}
