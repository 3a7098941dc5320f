# Seconds of work: for tests and the first look at a new machine.
model: {widths: [32], lstm_units: 32}
data: {batch_size: 8, frames: 8}
optim: {lr: 0.005, schedule: constant, warmup_steps: 5}
trainer: {max_steps: 60, checkpoint_every: 20, validate_every: 30}
