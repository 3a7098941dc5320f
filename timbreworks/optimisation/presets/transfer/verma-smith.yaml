# Verma and Smith (2018): a six-layer net and both envelope losses, from noise.
# The paper trains the net: set extractor.weights to a run of `train classifier --preset verma-smith`.
representation: {sample_rate: 16000, n_fft: 512, window_samples: 480, hop_samples: 160, gain: 1}
extractor: {name: six_layer, filters: 96}
start: noise
stretch: {seconds: 2.6}  # so that the paper's clip of 2.57 s, with the frames at both its ends, is one stretch
# Without the soft bound, bins are clamped at 0, and a sparse style leaves most of them stuck there.
loss: {content_weight: 10, content_layers: [relu2], time_envelope_weight: 1, frequency_envelope_weight: 1, bound_weight: 0.1}
optim: {name: adam, steps: 300, patience: 20}
phase: {start: random, iterations: 100}
