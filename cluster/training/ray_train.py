"""A training job's ranks as Ray Train workers. Inside a Ray actor, our own launcher would have no devices."""

import os
import signal
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import ray.train
from ray.train.backend import Backend, BackendConfig
from ray.train.v2.api.data_parallel_trainer import DataParallelTrainer
from ray.util.queue import Empty, Queue

from cluster.ray.resources import Resources, apply_resources
from cluster.training.launcher import RankArguments
from timbreworks.errors import Stopped, TimbreworksError, describe, stopped_by
from timbreworks.processes import speed_up_start
from timbreworks.progress import log
from timbreworks.runs.folder import RunFolder
from timbreworks.signals import StopRequest

_POLL_SECONDS = 0.2
_SECONDS_BETWEEN_QUESTIONS = 1.0


class _FileRendezvous(Backend):
    """Ray's torch backend would open a port on every interface, and look its own name up in the DNS."""

    share_cuda_visible_devices = True


class _FileRendezvousConfig(BackendConfig):
    backend_cls = _FileRendezvous


def run_ray_ranks(
    run: RunFolder,
    dataset: str,
    config: Any,
    resources: Resources,
    scratch: Path,
    should_continue: Callable[[dict[str, Any]], bool],
) -> None:
    """As `fit`, but `should_continue` is asked about only each validation, and a step now and then.

    Raises ChildProcessError where a rank's process or node has died, which is worth another try.
    """
    rows, answers = (Queue(actor_options={"num_cpus": 0, "scheduling_strategy": "DEFAULT"}) for _ in range(2))
    folder, device_type = tempfile.mkdtemp(prefix="ranks-", dir=scratch), "cuda" if resources.gpus else "cpu"
    arguments = RankArguments(str(run.path), dataset, device_type, config.timeout_seconds, folder, log.level)
    trainer = DataParallelTrainer(
        lambda: _rank(arguments, resources, rows, answers),
        backend_config=_FileRendezvousConfig(),
        scaling_config=ray.train.ScalingConfig(
            num_workers=config.devices,
            use_gpu=bool(resources.gpus),
            resources_per_worker={"CPU": resources.cpus, "GPU": resources.gpus},
            placement_strategy="STRICT_PACK",
        ),
        run_config=ray.train.RunConfig(storage_path=folder, name="train"),
    )
    training, stopped = ThreadPoolExecutor(1).submit(trainer.fit), False
    while not training.done():
        with suppress(Empty):
            stopped = not should_continue(rows.get(timeout=_POLL_SECONDS)) or stopped
            answers.put(not stopped)
    for queue in (rows, answers):
        queue.shutdown(force=True)
    if error := training.exception():
        raise _cause(error)
    if stopped:
        raise stopped_by(signal.SIGTERM, "at its sweep's request")


def _rank(arguments: RankArguments, resources: Resources, rows: Queue, answers: Queue) -> None:
    speed_up_start()
    from cluster.training.layout import Layout
    from cluster.training.rank import join
    from cluster.training.trainer import fit

    rank, ranks = ray.train.get_context().get_world_rank(), ray.train.get_context().get_world_size()
    os.environ.update(Layout(arguments.device_type, ranks, 1, 0).environment(rank))
    apply_resources(resources)
    stop, asked = StopRequest(), time.monotonic()

    def should_continue(row: dict[str, Any]) -> bool:
        nonlocal asked
        if "val_loss" not in row and time.monotonic() - asked < _SECONDS_BETWEEN_QUESTIONS:
            return True
        asked = time.monotonic()
        rows.put(row)
        return bool(answers.get())

    join(arguments, rank, stop)
    with suppress(Stopped):
        fit(
            RunFolder(str(arguments.run_dir)),
            str(arguments.dataset),
            arguments.device_type,
            stop,
            should_continue,
        )


def _cause(error: BaseException) -> Exception:
    failures = list(getattr(error, "worker_failures", {}).values())
    raised = [found for found in failures if not type(found).__module__.startswith("ray.")]
    if own := [found for found in raised if isinstance(found, TimbreworksError)]:
        return own[0]
    # The other ranks only say that they lost the dead one.
    if len(raised) < len(failures) or not raised or all("gloo" in str(found) for found in raised):
        return ChildProcessError(describe(error))
    return raised[0]
