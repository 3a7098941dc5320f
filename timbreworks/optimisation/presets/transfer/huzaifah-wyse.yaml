# Huzaifah and Wyse (2019): three random stacks of 4096 channels, from the content. It wants a GPU.
representation: {gain: 1, bands: 513, fmin_hz: 215.33}  # the last two are for frequency=log
extractor: {name: three_stack, filters: 4096, kernel: 11, orientation: frequency}
start: content
loss:
  scale: mean
  content_weight: 1
  style_weight: 1e9
  bound_weight: 1e-3
  content_layers: [relu3]
  style_layers: [relu1, relu2]
optim: {steps: 500, line_search: false, history: 100, tolerance: 0}
phase: {start: spsi, iterations: 500}
