"""Where a job runs: ranks, the Trainer, preemption and Ray. Its public function is `train`."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cluster.training.job import train

__all__ = ["train"]


def __getattr__(name: str) -> Any:
    """Loaded on first use, since Ray's driver imports this package and has no need of torch."""
    if name != "train":
        raise AttributeError(f"module 'cluster' has no attribute '{name}'")
    from cluster.training.job import train

    return train
