"""Mirroring a run folder to wandb. Only `mirror` and `values` import the client, in a child process."""
