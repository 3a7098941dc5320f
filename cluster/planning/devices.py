"""A device's speed and memory: as measured by `make gpu-check`, or else assumed from NVIDIA's peaks."""

import math
import timeit
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import psutil
import torch

from cluster.planning.counting import Operation
from timbreworks.errors import InputError, unknown_name
from timbreworks.files import cache_folder
from timbreworks.hardware import torch_threads, usable_cores
from timbreworks.text_files import read_versioned

_V100_GIB = {"v100": 16, "v100-32gb": 32}
NAMES = (*_V100_GIB, "cpu")
REPORT_VERSION = 1
_MEASURED = ("memory_bytes", "flops", "half_flops", "bytes_per_second", "launch_seconds")
_NVLINK_BYTES_PER_SECOND = 100e9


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
    report: str | None = None  # the file of its measurements
    time_factors: dict[str, float] = field(default_factory=dict)  # by kind of model
    activation_factors: dict[str, float] = field(default_factory=dict)

    def seconds(self, operation: Operation) -> float:
        """The roofline: an operation waits on arithmetic or on memory."""
        flops = self.half_flops if operation.is_half else self.flops
        return max(operation.flops / flops, operation.bytes / self.bytes_per_second, self.launch_seconds)


def default_report() -> Path:
    return cache_folder("hardware") / "gpu-report.json"


def device_to_plan_for(name: str | None, report: Path | None, per_node: int) -> Device:
    """With neither a name nor a report: the GPU that `make gpu-check` has measured, or else a V100."""
    if name and report:
        raise InputError("--device and --report each say what the device is. Leave one out.")
    if not name and not report and default_report().exists():
        report = default_report()
    if not report:
        return _assumed_device(name or "v100", per_node)
    try:
        return replace(measured_device(read_versioned(report, REPORT_VERSION)), report=str(report))
    except (LookupError, TypeError, ValueError, AttributeError, ZeroDivisionError):
        raise InputError(f"{report} is not a whole GPU report. Run `make gpu-check` again.") from None


def measured_device(report: Mapping[str, Any]) -> Device:
    """What a model's real step took, over what the rates predict for it, corrects that model's estimates."""
    rates = {name: float(report["device"][name]) for name in _MEASURED}
    steps = report.get("training", {})
    time_factors = {kind: step["step_seconds"] / step["planned_step_seconds"] for kind, step in steps.items()}
    activation_factors = {
        kind: max(0.1, 1 + (step["memory_gb"] - step["planned_memory_gb"]) / step["planned_activations_gb"])
        for kind, step in steps.items()
    }
    if not all(0 < value < math.inf for value in (*rates.values(), *time_factors.values())):
        raise ValueError
    return Device(
        str(report["device"]["name"]),
        idle_bytes=float(report["device"]["idle_bytes"]),
        link_bytes_per_second=_NVLINK_BYTES_PER_SECOND,
        time_factors=time_factors,
        activation_factors=activation_factors,
        **rates,  # type: ignore[arg-type]
    )


def _assumed_device(name: str, per_node: int) -> Device:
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
        link_bytes_per_second=_NVLINK_BYTES_PER_SECOND,
    )


def _this_cpu(ranks: int) -> Device:
    """One rank's share of this machine, as timed now."""
    memory, idle = psutil.virtual_memory().total / ranks, psutil.Process().memory_info().rss
    square, long = torch.ones(1024, 1024), torch.ones(2**24)
    with torch_threads(max(1, usable_cores() // ranks)):
        flops = 2 * len(square) ** 3 / min(timeit.repeat(lambda: square @ square, number=1, repeat=5))
        speed = 2 * long.nbytes / min(timeit.repeat(long.neg_, number=1, repeat=5))
    return Device("cpu", memory, idle, 0.6 * flops, 0.6 * flops, 0.5 * speed, 15e-6, 1e9)
