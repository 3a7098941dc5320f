"""A training job's ranks as Ray Train workers. Inside a Ray actor, our own launcher would have no devices."""

import os
import signal
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import ray.train
from ray.train.torch import TorchConfig, TorchTrainer
from ray.util.queue import Empty, Queue

from cluster.preemption import StopRequest
from cluster.shares import Share, take_share
from lightning_modules.config import TrainerConfig
from timbreworks.errors import Stopped, TimbreworksError, describe, stopped_by
from timbreworks.runs.folder import RunFolder

_POLL_SECONDS = 0.2
_SECONDS_BETWEEN_QUESTIONS = 1.0


def run_ray_ranks(
    run: RunFolder,
    dataset: str,
    config: TrainerConfig,
    share: Share,
    storage: Path,
    goes_on: Callable[[dict[str, Any]], bool],
) -> None:
    """As `fit`, but `goes_on` is asked about only each validation, and a step now and then.

    Raises ChildProcessError where a rank's process or node has died, which is worth another try.
    """
    rows, answers = (Queue(actor_options={"num_cpus": 0, "scheduling_strategy": "DEFAULT"}) for _ in range(2))
    trainer = TorchTrainer(
        lambda: _rank(run, dataset, share, rows, answers),
        torch_config=TorchConfig(timeout_s=round(config.timeout_seconds)),
        scaling_config=ray.train.ScalingConfig(
            num_workers=config.devices,
            use_gpu=bool(share.gpus),
            resources_per_worker={"CPU": share.cpus, "GPU": share.gpus},
            placement_strategy="STRICT_PACK",
        ),
        run_config=ray.train.RunConfig(storage_path=str(storage), name=f"train-{os.urandom(6).hex()}"),
    )
    training, stopped = ThreadPoolExecutor(1).submit(trainer.fit), False
    while not training.done():
        with suppress(Empty):
            stopped = not goes_on(rows.get(timeout=_POLL_SECONDS)) or stopped
            answers.put(not stopped)
    if error := training.exception():
        raise _cause(error)
    if stopped:
        raise stopped_by(signal.SIGTERM, "at its sweep's request")


def _rank(run: RunFolder, dataset: str, share: Share, rows: Queue, answers: Queue) -> None:
    take_share(share)
    from cluster.fitting import fit

    os.environ["GROUP_RANK"] = "0"
    asked = time.monotonic()

    def goes_on(row: dict[str, Any]) -> bool:
        nonlocal asked
        if "val_loss" not in row and time.monotonic() - asked < _SECONDS_BETWEEN_QUESTIONS:
            return True
        asked = time.monotonic()
        rows.put(row)
        return bool(answers.get())

    with suppress(Stopped):
        fit(run, dataset, "cuda" if share.gpus else "cpu", StopRequest(), goes_on)


def _cause(error: BaseException) -> Exception:
    failures = list(getattr(error, "worker_failures", {}).values())
    raised = [found for found in failures if not type(found).__module__.startswith("ray.")]
    if own := [found for found in raised if isinstance(found, TimbreworksError)]:
        return own[0]
    # The other ranks only say that they lost the dead one.
    if len(raised) < len(failures) or not raised or all("gloo" in str(found) for found in raised):
        return ChildProcessError(describe(error))
    return raised[0]
