# Verma and Smith (2018): a six-layer AlexNet on instrument classes. The paper gives no rate, batch or length.
model:
  seconds: 2.57
  tidy: false
  spectrogram: {frequency: linear, sample_rate: 16000, n_fft: 512, window_samples: 480, hop_samples: 160, gain: 1}
  network: {name: six_layer, channels: 96, dropout: 0.5}
  texture_share: 0
augment: {gain_db: 0, mix_share: 0, mask_share: 0}
label_smoothing: 0
data: {batch_size: 32}
optim: {lr: 0.0003, weight_decay: 0, schedule: constant, warmup_steps: 0}
trainer: {max_steps: 20000, checkpoint_every: 500, validate_every: 500}
