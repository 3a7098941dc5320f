strength: {uniform: [0.5, 0.9], when: {start: matched}}
loss.content_weight:
  - {loguniform: [0.01, 100], when: {loss.scale: mean}}
  - {loguniform: [0.1, 10], when: {start: matched}}
  - {loguniform: [0.001, 1]}
# A trained classifier brings its own spectrogram and sizes.
representation.gain: {loguniform: [1, 300], when: {extractor.weights: null, extractor.name: [shallow, three_stack, six_layer, compact]}}
representation.frequency: {choice: [linear, mel], when: {extractor.name: shallow, representation.bands: null}}
representation.n_fft: {choice: [512, 1024, 2048], when: {extractor.name: shallow, representation.hop_samples: 256, representation.window_samples: null}}
extractor.kernel: {choice: [3, 5, 11], when: {extractor.weights: null, extractor.name: [shallow, three_stack]}}
