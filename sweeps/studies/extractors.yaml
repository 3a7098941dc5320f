# Grinstein and others: VGG-19, SoundNet, the wide random layer and the auditory model.
task: transfer
preset: grinstein
base: {optim.steps: 100}
space:
  extractor.name: {grid: [shallow, mcdermott, vgg19, soundnet]}
