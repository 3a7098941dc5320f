"""Jobs that a scheduler runs: launching them on Slurm and Kubernetes, and following them."""

from cluster.jobs.following import true_statuses

__all__ = ["true_statuses"]
