"""Dividing machines among trials, so that no core has two threads to run."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass

from cluster.ray.environment import restore_home
from timbreworks.errors import InputError

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
COORDINATOR = {"memory": 2.0**26}  # of a trial whose ranks are Ray Train's, and which computes nothing itself


@dataclass(frozen=True)
class Resources:
    """What one process of a trial has."""

    cpus: float
    gpus: float

    @property
    def threads(self) -> int:
        return max(1, int(self.cpus))

    @property
    def for_tune(self) -> dict[str, float]:
        return {"CPU": self.cpus, "GPU": self.gpus}


@dataclass(frozen=True)
class ResourceRequest:
    cpus: float
    gpus: float | None  # None takes one, where there are any
    devices: int
    concurrency: int | None

    def allocate(self, nodes: Sequence[tuple[float, float]]) -> tuple[Resources, int]:
        """Each process's resources, and how many trials run at once, on nodes with these CPUs and GPUs."""
        gpus = float(any(gpus for _, gpus in nodes)) if self.gpus is None else self.gpus
        # A trial that computes on the CPU keeps its core busy, however small a part of it Ray reserves.
        each = Resources(self.cpus if gpus else math.ceil(self.cpus), gpus)
        if not (slots := self.slots(each, nodes)):
            cpus, gpus = max(nodes, key=lambda node: node[::-1])
            raise InputError(
                f"A trial needs {self.devices * each.cpus:g} CPUs and {self.devices * each.gpus:g} GPUs on "
                f"one node, and the largest has {cpus:g} and {gpus:g}. Lower resources.cpus or resources.gpus"
                + (", or base.trainer.devices." if self.devices > 1 else ".")
            )
        return each, min(slots, self.concurrency or slots)

    def slots(self, each: Resources, nodes: Sequence[tuple[float, float]]) -> int:
        return sum(
            min(_fitting(cpus, each.cpus), _fitting(gpus, each.gpus)) // self.devices for cpus, gpus in nodes
        )


def apply_resources(resources: Resources) -> None:
    """In a Ray worker, before its first trial. It inherits its node's thread counts, and sees every GPU."""
    import threadpoolctl
    import torch

    restore_home()
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, str(resources.threads)))  # for libraries still to load
    if not resources.gpus:
        os.environ["CUDA_VISIBLE_DEVICES"] = ""
    threadpoolctl.threadpool_limits(resources.threads)
    torch.set_num_threads(resources.threads)


def _fitting(available: float, each: float) -> int:
    """A fraction cannot straddle two devices."""
    if not each:
        return 2**31
    return int(available) * int(1 / each + 1e-6) if each < 1 else int(available // each)
