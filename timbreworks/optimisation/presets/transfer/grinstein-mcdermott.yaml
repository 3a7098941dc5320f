# Grinstein and others (2018), auditory model: from the content, with a style loss only.
extractor: {name: mcdermott}
start: content
loss: {content_weight: 0}
optim: {steps: 300, patience: 10}
