# Huzaifah and Wyse (2019) on ESC-50: 30 epochs of 1600 clips. It wants a GPU.
# Their other networks: model.network.orientation=time or 2d, and model.spectrogram.frequency=log,
# which is what bands and fmin_hz are for.
model:
  seconds: 5
  tidy: false
  spectrogram: {frequency: linear, sample_rate: 22050, n_fft: 1024, hop_samples: 256, gain: 1, bands: 513, fmin_hz: 215.33}
  network: {name: three_stack, channels: 4096, kernel: 11, orientation: frequency, dropout: 0}
  texture_share: 0
augment: {gain_db: 0, mix_share: 0, mask_share: 0}
label_smoothing: 0
data: {batch_size: 20, validation_share: 0}
optim: {lr: 0.001, weight_decay: 0, schedule: constant, warmup_steps: 0}
trainer: {max_steps: 2400, checkpoint_every: 400, validate_every: 80}
