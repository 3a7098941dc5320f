"""Where a job runs: ranks, the Trainer, preemption and Ray. Its public function is `train`."""

from cluster.training import train

__all__ = ["train"]
