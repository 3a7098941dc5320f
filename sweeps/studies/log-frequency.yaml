# Huzaifah and Wyse: a linear against a logarithmic frequency axis, with time as channels.
task: texture
preset: huzaifah-wyse
base: {extractor.filters: 1024, loss.style_layers: [relu1], optim.steps: 100, optim.line_search: true, phase.iterations: 100, extractor.orientation: time}
space:
  extractor.kernel: {grid: [1, 11, 101]}
  representation.frequency: {grid: [linear, log]}
