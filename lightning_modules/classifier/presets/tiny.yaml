# Seconds of work: for tests and the first look at a new machine.
model:
  seconds: 1
  spectrogram: {sample_rate: 16000, n_fft: 512, hop_samples: 256, bands: 32}
  network: {channels: 8}
  texture_share: 0
data: {batch_size: 16}
optim: {lr: 0.005, schedule: constant, warmup_steps: 5}
trainer: {max_steps: 100, checkpoint_every: 25, validate_every: 50}
