# A second or so of work: for tests.
extractor: {filters: 256, kernel: 5}
optim: {steps: 20, tolerance: 0}
phase: {iterations: 8}
