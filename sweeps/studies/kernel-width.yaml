# Huzaifah and Wyse: the kernel's width in a texture, with frequency and with time as channels.
task: texture
preset: huzaifah-wyse
base: {extractor.filters: 1024, loss.style_layers: [relu1], optim.steps: 100, optim.line_search: true, phase.iterations: 100}
space:
  extractor.orientation: {grid: [frequency, time]}
  extractor.kernel: {grid: [1, 11, 101]}
