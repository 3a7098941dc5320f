"""What a device is taken to do. A V100's peaks are NVIDIA's figures; the shares reached are assumptions."""

import timeit
from dataclasses import dataclass

import psutil
import torch

from cluster.planning.counting import Operation
from timbreworks.errors import unknown_name
from timbreworks.hardware import torch_threads, usable_cores

_V100_GIB = {"v100": 16, "v100-32gb": 32}
NAMES = (*_V100_GIB, "cpu")


@dataclass(frozen=True)
class Device:
    name: str
    memory_bytes: float
    idle_bytes: float  # the CUDA context, or the process with its libraries
    flops: float
    half_flops: float
    bytes_per_second: float
    launch_seconds: float  # for Python to issue one operation
    link_bytes_per_second: float  # of an all-reduce within a node

    def seconds(self, operation: Operation) -> float:
        """The roofline: an operation waits on arithmetic or on memory."""
        flops = self.half_flops if operation.is_half else self.flops
        return max(operation.flops / flops, operation.bytes / self.bytes_per_second, self.launch_seconds)


def device_named(name: str, per_node: int) -> Device:
    if name not in NAMES:
        raise unknown_name("--device", name, NAMES)
    if name == "cpu":
        return _this_cpu(per_node)
    return Device(
        name,
        memory_bytes=_V100_GIB[name] * 2**30,
        idle_bytes=0.8e9,
        flops=0.6 * 15.7e12,
        half_flops=0.3 * 125e12,
        bytes_per_second=0.75 * 900e9,
        launch_seconds=15e-6,
        link_bytes_per_second=100e9,
    )


def _this_cpu(ranks: int) -> Device:
    """One rank's share of this machine, as timed now."""
    memory, idle = psutil.virtual_memory().total / ranks, psutil.Process().memory_info().rss
    square, long = torch.ones(1024, 1024), torch.ones(2**24)
    with torch_threads(max(1, usable_cores() // ranks)):
        flops = 2 * len(square) ** 3 / min(timeit.repeat(lambda: square @ square, number=1, repeat=5))
        speed = 2 * long.nbytes / min(timeit.repeat(long.neg_, number=1, repeat=5))
    return Device("cpu", memory, idle, 0.6 * flops, 0.6 * flops, 0.5 * speed, 15e-6, 1e9)
