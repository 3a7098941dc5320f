# Mor and others: the translator whole, without its pitch augmentation, and without its confusion network.
# `paper` has no aid that could stand in for either. Validation translates, since a decoder that ignores its
# latents has a good likelihood too.
task: translator
preset: paper
base: {validate_pitch: true}
space:
  augment.detune_semitones: {grid: [0.5, 0]}
  confusion.weight: {grid: [0.01, 0], when: {augment.detune_semitones: 0.5}}
