# Grinstein and others (2018), VGG-19: from the content, with a style loss only.
# Set extractor.weights or extractor.hub.
representation: {gain: 1}
extractor: {name: vgg19}
start: content
loss: {content_weight: 0}
optim: {steps: 300, patience: 10}
phase: {iterations: 100}
