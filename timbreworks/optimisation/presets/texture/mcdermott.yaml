# McDermott and Simoncelli (2011): noise, given the source's auditory statistics.
extractor: {name: mcdermott}
start: noise
optim: {steps: 300, patience: 10}
