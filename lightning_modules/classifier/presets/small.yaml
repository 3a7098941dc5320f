# The defaults, but with no clips set aside for validation unless the dataset has its own.
data: {validation_share: 0}
