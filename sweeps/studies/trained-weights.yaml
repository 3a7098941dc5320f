# Huzaifah and Wyse: random against trained weights, from the content and from noise.
task: transfer
preset: huzaifah-wyse
base: {extractor.filters: 1024, optim.steps: 100, optim.line_search: true, phase.iterations: 100}
space:
  start: {grid: [content, noise]}
  extractor.random: {grid: [true, false]}
