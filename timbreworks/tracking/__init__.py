"""Mirroring a run folder to wandb. Only the child process, `process`, loads the wandb client."""
