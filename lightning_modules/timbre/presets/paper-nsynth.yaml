# Gabrielli and others (2018), table 1, with the frames of their dataset 2. Give data.family.
model:
  sample_rate: 16000
  n_fft: 2048
  window_samples: 744
  hop_samples: 372
  coding: polar
  context_frames: 1
  widths: [1024, 808]
  lstm_units: 808
  activation: tanh
  batch_norm: true
  dropout: 0.1
  init_std: 0.1
augment: {transpose_semitones: 0, bend_semitones: 0, colour_db: 0, gain_db: 0, chord_share: 0}
data: {batch_size: 16, frames: 16, validation_share: 0.1}
optim: {name: adadelta, lr: 1, weight_decay: 0, schedule: constant, warmup_steps: 0}
trainer: {max_steps: 4500, validate_every: 15, patience: 20, export: best, checkpoint_every: 150}
