# A second or so of work: for tests and quick sweeps.
extractor: {filters: 256, kernel: 5}
optim: {steps: 8, tolerance: 0}
phase: {iterations: 8}
