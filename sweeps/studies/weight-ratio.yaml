# Huzaifah and Wyse: the ratio of the style's weight to the content's.
task: transfer
preset: huzaifah-wyse
base: {extractor.filters: 1024, optim.steps: 100, optim.line_search: true, phase.iterations: 100}
space:
  loss.style_weight: {grid: [1e5, 1e7, 1e9]}
