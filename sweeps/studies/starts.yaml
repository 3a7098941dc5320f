# Grinstein and others: their start from the content with no content loss, against Ulyanov's from noise with one.
task: transfer
preset: grinstein
base: {optim.steps: 100}
space:
  start: {grid: [content, noise]}
  loss.content_weight: {grid: [0, 0.01]}
