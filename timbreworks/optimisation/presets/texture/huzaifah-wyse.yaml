# Huzaifah and Wyse (2019), section 5.3: two random stacks of 4096 channels, from noise. It wants a GPU.
representation: {gain: 1, bands: 513, fmin_hz: 215.33}  # the last two are for frequency=log
extractor: {name: three_stack, filters: 4096, kernel: 11, orientation: frequency}
loss: {scale: mean, style_weight: 1e9, bound_weight: 1e-3, style_layers: [relu1, relu2]}
start: noise
optim: {steps: 500, line_search: false, history: 100, tolerance: 0}
phase: {start: spsi, iterations: 500}
