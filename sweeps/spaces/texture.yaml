start: {choice: [shuffled, noise]}
representation.gain: {loguniform: [1, 100], when: {extractor.weights: null, extractor.name: [shallow, three_stack, six_layer, compact]}}
representation.n_fft: {choice: [512, 1024, 2048], when: {extractor.name: shallow, representation.hop_samples: 256, representation.window_samples: null}}
extractor.kernel: {choice: [3, 5, 11, 21], when: {extractor.weights: null, extractor.name: [shallow, three_stack]}}
