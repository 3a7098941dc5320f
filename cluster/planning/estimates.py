"""Memory and time for a training job on a node layout, and a batch that fits."""

import functools
import logging
import math
import tempfile
from collections.abc import Callable
from copy import deepcopy
from pathlib import Path
from typing import Any

from cluster.planning.counting import Operation, Pass, count_pass
from cluster.planning.devices import Device
from datamodules.loading.loader import Batch
from datamodules.preparation import PrepareConfig, dataset_from
from lightning_modules.base import TrainingModule
from lightning_modules.tasks import task_named
from timbreworks.audio.synthetic import melody
from timbreworks.audio.write import write_clip
from timbreworks.progress import logging_only

# The papers' own: ESC-50, one instrument, and MusicNet's six domains.
USUAL_CLASSES = {"classifier": 50, "timbre": 1, "translator": 6}
_ALLOCATOR_SLACK = 1.2  # freed blocks that no later tensor fits
_USABLE_SHARE = 0.9
_VALIDATION_BYTES = 0.08e9  # its compiled kernels and its audio
_OPTIMISER_PASSES = 16  # over the gradients' bytes, in clipping and in one update


def plan(kind: str, config: Any, device: Device, classes: int | None, network_gbit: float) -> dict[str, Any]:
    trainer, batch = config.trainer, config.data.batch_size
    module, example = _model_and_batch(kind, config, classes)
    weights = sum(tensor.nbytes for tensor in module.state_dict().values())
    trained = sum(parameter.nbytes for parameter in module.parameters() if parameter.requires_grad)
    half = trainer.precision == "fp16" or (trainer.precision == "auto" and device.name != "cpu")

    @functools.cache
    def pass_of(rows: int, at_least: bool) -> Pass:
        """A translator recomputes as much as the device needs, or `at_least` memory, all that it can."""
        vars(module)["device_bytes"] = 1 if at_least else device.memory_bytes
        return count_pass(module, example, rows, trainer.ranks, half)

    def memory(rows: int, accumulate: int, at_least: bool = False) -> dict[str, float]:
        counted = pass_of(rows, at_least and kind == "translator")
        # The sum so far while accumulating, and the buffer that is sent to other ranks.
        copies = (accumulate > 1) + (trainer.ranks > 1)
        # This process holds the weights once already, and writing the model file copies them twice.
        on_the_host = weights + _VALIDATION_BYTES if device.name == "cpu" else 0
        return {
            "idle": device.idle_bytes + on_the_host,
            "weights": weights,
            "optimiser": 2 * trained,
            "gradients": (1 + copies) * counted.gradient_bytes,
            "activations": (_ALLOCATOR_SLACK * counted.peak_bytes - counted.gradient_bytes)
            * device.activation_factors.get(kind, 1),
        }

    rows = math.ceil(batch / trainer.ranks / trainer.accumulate)
    parts, counted = memory(rows, trainer.accumulate), pass_of(rows, False)
    compute = _compute_seconds(counted, device, trainer.accumulate)
    traffic, communication = _all_reduce(counted.gradient_bytes, trainer, device, network_gbit)
    usable_bytes = _USABLE_SHARE * device.memory_bytes
    max_rows = _max_rows(lambda count: sum(memory(count, 2, True).values()), usable_bytes, rows)
    compute *= device.time_factors.get(kind, 1)
    return {
        "device": device.name,
        "is_estimate": True,
        "report": device.report,
        "ranks": trainer.ranks,
        "precision": "fp16" if half else "fp32",
        "rows_per_device": rows,
        "memory_gb": sum(parts.values()) / 1e9,
        "memory_parts_gb": {name: size / 1e9 for name, size in parts.items()},
        "device_memory_gb": device.memory_bytes / 1e9,
        "fits": sum(parts.values()) <= usable_bytes,
        "gflop_per_step": trainer.accumulate * sum(operation.flops for operation in counted.operations) / 1e9,
        "traffic_mb_per_step": traffic / 1e6,
        "step_seconds": compute + communication,
        "traffic_seconds": communication,
        "steps": trainer.max_steps,
        "total_hours": (compute + communication) * trainer.max_steps / 3600,
        "largest_batch_size": max_rows * trainer.ranks,
        "suggestion": _suggestion(batch, trainer.ranks, max_rows),
    }


def _compute_seconds(counted: Pass, device: Device, accumulate: int) -> float:
    update = device.seconds(Operation(0, _OPTIMISER_PASSES * counted.gradient_bytes, False))
    return accumulate * sum(map(device.seconds, counted.operations)) + update


def _all_reduce(size: int, trainer: Any, device: Device, network_gbit: float) -> tuple[float, float]:
    """The bytes that each rank sends round a ring, and the seconds that its slowest link takes."""
    sent = 2 * size * (trainer.ranks - 1) / trainer.ranks
    network = network_gbit * 1e9 / 8 if trainer.nodes > 1 else math.inf
    return sent, sent / min(device.link_bytes_per_second, network)


def _max_rows(bytes_for: Callable[[int], float], usable_bytes: float, rows: int) -> int:
    """Activations grow in proportion to the rows, once those outweigh the gradients."""
    each = (bytes_for(2 * rows) - bytes_for(rows)) / rows
    max_rows = max(0, rows + math.floor((usable_bytes - bytes_for(rows)) / max(each, 1)))
    if max_rows > 2 * rows and (needed := bytes_for(max_rows)) > usable_bytes:
        max_rows = math.floor(max_rows * usable_bytes / needed)
    return max_rows


def _suggestion(batch: int, ranks: int, max_rows: int) -> dict[str, int] | None:
    """The same global batch, so the same training, rounded up so that no rank waits for another."""
    if not max_rows:
        return None
    accumulate = math.ceil(batch / ranks / max_rows)
    pieces = ranks * accumulate
    return {"data.batch_size": pieces * math.ceil(batch / pieces), "trainer.accumulate": accumulate}


def _model_and_batch(kind: str, config: Any, classes: int | None) -> tuple[TrainingModule, Batch]:
    """The model and a batch, from synthetic clips. Only their shapes matter."""
    config = deepcopy(config)
    count = classes or len(getattr(config.data, "domains", None) or ()) or USUAL_CLASSES.get(kind, 10)
    config.data.batch_size, config.data.validation_share, config.trainer.accumulate = 1, 0, 1
    config.trainer.devices = config.trainer.nodes = 1
    for section, name in [
        (config.data, "test_fold"),
        (config.data, "domains"),
        (config.data, "family"),
        (config, "add_to"),
    ]:
        if hasattr(section, name):
            setattr(section, name, None)
    with logging_only(logging.ERROR), tempfile.TemporaryDirectory() as scratch:
        for number in range(count):
            write_clip(
                Path(scratch, "corpus", str(number), "a.wav"), melody("reed", [48 + number / count], [4])
            )
        everything = PrepareConfig(validation_share=0, test_share=0, workers=0)
        dataset = dataset_from(f"{scratch}/corpus", Path(scratch, "dataset"), config=everything)
        module, data = task_named(kind).build(config, dataset, False)
        return module, data.batch(1)
