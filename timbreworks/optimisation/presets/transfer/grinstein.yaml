# Grinstein and others (2018), wide random layer: from the content, with a style loss only.
representation: {n_fft: 2048, hop_samples: 512, gain: 1}
extractor: {name: shallow, filters: 4096}
start: content
loss: {content_weight: 0}
optim: {steps: 300, patience: 10}
phase: {iterations: 100}
