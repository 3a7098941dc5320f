"""A training job: its checks, its ranks, and the Trainer of each."""
