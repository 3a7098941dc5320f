# Mor and others: the translator with and without its pitch augmentation and its confusion network.
task: translator
preset: small
space:
  augment.detune_semitones: {grid: [0.5, 0]}
  confusion.weight: {grid: [0.01, 0]}
