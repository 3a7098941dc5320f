# From spectra to spectra at 22 kHz, with Griffin-Lim. It does more for chords than `small`, and cannot stream.
model: {coding: partials, sample_rate: 22050, n_fft: 2048, widths: [256, 192], lstm_units: 192, batch_norm: true}
augment: {transpose_semitones: 7, bend_semitones: 2, colour_db: 10, chord_share: 0.1}
data: {frames: 16}
trainer: {max_steps: 2000, checkpoint_every: 250, validate_every: 500}
