# Ulyanov and Lebedev's wide random layer in its classic form: from noise, with content and style losses.
representation: {n_fft: 2048, hop_samples: 512, gain: 1}
start: noise
loss: {content_weight: 0.01}
optim: {steps: 300, tolerance: 0}
phase: {start: random, iterations: 500}
