strength:
  - {uniform: [0.45, 0.65], when: {start: [auto, notes, mosaic]}}
  - {uniform: [0.5, 0.9], when: {start: matched}}
loss.content_weight:
  - {loguniform: [0.01, 100], when: {loss.scale: mean}}
  - {loguniform: [0.1, 10], when: {start: [auto, notes, mosaic, matched]}}
  - {loguniform: [0.001, 1]}

# mosaic.speech_envelope and mosaic.speech_weight are left out: they keep words, which no score measures.
gains.bands: {loguniform: [24, 96], when: {start: [auto, notes, mosaic]}}
gains.step_seconds: {loguniform: [0.024, 0.125], when: {start: [auto, notes, mosaic]}}
gains.gram_weight: {loguniform: [0.5, 50], when: {start: [auto, notes, mosaic]}}
gains.moments_weight: {loguniform: [0.4, 20], when: {start: [auto, notes, mosaic]}}
gains.smooth_weight: {loguniform: [0.05, 2.5], when: {start: [auto, notes, mosaic]}}
gains.noise_weight: {loguniform: [5, 100], when: {start: [auto, notes, mosaic]}}
gains.fundamental_weight: {loguniform: [0.2, 10], when: {start: [auto, notes, mosaic]}}
notes.keep_formants: {uniform: [0, 1], when: {start: [auto, notes]}}
notes.follow_loudness: {uniform: [0, 1], when: {start: [auto, notes]}}
notes.vibrato: {uniform: [0, 1], when: {start: [auto, notes]}}
notes.release_seconds: {loguniform: [0.01, 0.1], when: {start: [auto, notes]}}
mosaic.envelope: {uniform: [0, 0.8], when: {start: [auto, mosaic]}}

# A trained classifier brings its own spectrogram and sizes.
representation.gain: {loguniform: [1, 300], when: {start: [matched, content, noise], extractor.weights: null, extractor.name: [shallow, three_stack, six_layer, compact]}}
representation.frequency: {choice: [linear, mel], when: {start: [matched, content, noise], extractor.name: shallow, representation.bands: null}}
representation.n_fft: {choice: [512, 1024, 2048], when: {start: [matched, content, noise], extractor.name: shallow, representation.hop_samples: 256, representation.window_samples: null}}
extractor.kernel: {choice: [3, 5, 11], when: {start: [matched, content, noise], extractor.weights: null, extractor.name: [shallow, three_stack]}}
