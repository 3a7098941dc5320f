"""The callback that records each rank's system measures and failure. `RunFolderLogger` adds it to a fit."""

import multiprocessing
import os
import socket
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import psutil
import torch
from pytorch_lightning import Callback, Trainer

from timbreworks.errors import Stopped
from timbreworks.runs.events import record_ending, record_event
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.system import record_system

INTERVAL_SECONDS = (2.0, 60.0)  # between those, a hundredth of the fit so far
_COST_SHARE = 0.002  # a slow file system or driver makes the rows rarer
_SHORTEST_MEASURED_SECONDS = 0.5  # the system counts the workers' time in hundredths
_MEGABYTE = 1e6


class SystemMonitor(Callback):
    """A step costs it a few clock readings. It never waits for the device, or for another rank."""

    def __init__(self, run: RunFolder) -> None:
        self._run = run
        self._interval: _Interval | None = None  # None outside a fit's training
        self._began = self._due = self._idle_since = self._wait_seconds = 0.0
        self._skipped_steps = 0

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._record(trainer, {})
        self._interval, self._skipped_steps = _Interval(), pl_module.skipped_steps
        self._began = self._idle_since = time.perf_counter()
        self._due = self._began + INTERVAL_SECONDS[0]

    def on_train_batch_start(self, trainer: Trainer, pl_module: Any, batch: Any, batch_idx: int) -> None:
        self._wait_seconds = time.perf_counter() - self._idle_since

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if not (interval := self._interval):
            return
        now = time.perf_counter()
        if info := batch.get("info") if isinstance(batch, dict) else None:
            interval.clips += sum(part.rows for part in info.micro_batches if not part.is_padding)
            interval.wait_seconds += info.wait_seconds
            interval.step_seconds += now - info.requested_at
        else:  # another loader than ours is taken to have had all the time since the last batch
            interval.clips += _rows_in(batch)
            interval.wait_seconds += self._wait_seconds
            interval.step_seconds += now - self._idle_since
        if pl_module.skipped_steps > self._skipped_steps:
            self._record_skip(trainer, pl_module, trainer.global_step)
        if now >= self._due:
            self._sample(trainer)
        self._idle_since = time.perf_counter()

    def on_validation_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if time.perf_counter() >= self._due:  # or a long validation would look like a stall
            self._sample(trainer)

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._idle_since = time.perf_counter()

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._sample(trainer)
        self._interval = None

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        if not self._interval:
            return
        if pl_module.skipped_steps > self._skipped_steps:
            self._record_skip(trainer, pl_module, trainer.global_step + 1)
        if not isinstance(exception, Stopped | KeyboardInterrupt):  # the lock's holder records those
            record_ending(self._run, exception, rank=trainer.global_rank, step=trainer.global_step)
        self.on_train_end(trainer, pl_module)

    def _record_skip(self, trainer: Trainer, module: Any, step: int) -> None:
        if trainer.is_global_zero:
            cause = "The loss or its gradient was not finite" if module.is_diverging else "fp16 overflowed"
            record_event(self._run, "skip", cause, step=step)
        self._skipped_steps = module.skipped_steps

    def _sample(self, trainer: Trainer) -> None:
        if not self._interval:
            return
        ended, self._interval = self._interval, _Interval()
        self._record(trainer, ended.rates(self._interval) | _levels(trainer.strategy.root_device))
        now, (shortest, longest) = time.perf_counter(), INTERVAL_SECONDS
        cost = now - self._interval.began
        self._due = now + min(max(shortest, (now - self._began) / 100, cost / _COST_SHARE), longest)

    def _record(self, trainer: Trainer, measures: dict[str, float]) -> None:
        place = {"node": socket.gethostname(), "step": trainer.global_step}
        record_system(self._run, trainer.global_rank, place | measures)


def _cpu_seconds() -> float:
    """Of this process and its loader's workers. The system adds those that have ended to its own."""
    workers = 0.0
    for child in multiprocessing.active_children():
        with suppress(psutil.Error):
            workers += sum(psutil.Process(child.pid).cpu_times()[:2])
    return time.process_time() + sum(os.times()[2:4]) + workers


class _Interval:
    """What has happened since the last row."""

    def __init__(self) -> None:
        self.began, self.cpu_seconds = time.perf_counter(), _cpu_seconds()
        self.clips, self.step_seconds, self.wait_seconds = 0, 0.0, 0.0

    def rates(self, following: "_Interval") -> dict[str, float]:
        rates = {}
        if (seconds := following.began - self.began) >= _SHORTEST_MEASURED_SECONDS:
            rates["cpu_percent"] = round(100 * max(following.cpu_seconds - self.cpu_seconds, 0) / seconds, 1)
            rates["between_steps_share"] = round(max(1 - self.step_seconds / seconds, 0), 4)
        if self.step_seconds:
            rates["clips_per_second"] = round(self.clips / self.step_seconds, 2)
            rates["data_wait_share"] = round(self.wait_seconds / self.step_seconds, 4)
        return rates


def _levels(device: torch.device) -> dict[str, float]:
    levels = {
        "memory_mb": round(psutil.Process().memory_info().rss / _MEGABYTE, 1),
        "node_memory_percent": psutil.virtual_memory().percent,
    }
    if device.type == "cuda":
        # These ask the allocator and the driver's NVML, which some containers lack. Neither uses a stream.
        with suppress(Exception):
            levels["gpu_memory_mb"] = round(torch.cuda.memory_reserved(device) / _MEGABYTE, 1)
        with suppress(Exception):
            levels["gpu_percent"] = torch.cuda.utilization(device)
    return levels


def _rows_in(batch: Any) -> int:
    parts = (
        batch.values()
        if isinstance(batch, Mapping)
        else batch
        if isinstance(batch, list | tuple)
        else [batch]
    )
    return next((len(part) for part in parts if isinstance(part, torch.Tensor) and part.ndim), 0)
