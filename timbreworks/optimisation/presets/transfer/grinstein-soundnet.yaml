# Grinstein and others (2018), SoundNet-8: from the content, with a style loss only.
# Set extractor.weights.
extractor: {name: soundnet}
start: content
loss: {content_weight: 0}
optim: {steps: 300, patience: 10}
