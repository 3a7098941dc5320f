"""A spec's job as an ordinary Tune trainable, for a Tuner of the user's own."""

import functools
import json
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ray import tune

from cluster.ray.nodes import node_sizes
from cluster.ray.resources import COORDINATOR, Resources
from sweeps.resolve import resolve_spec
from sweeps.tasks import task_class
from sweeps.tasks.base import Scores, SweepTask, TrialContext, points_reached
from sweeps.tuning.worker import prepare_process
from timbreworks.errors import InputError
from timbreworks.files import PathLike
from timbreworks.hardware import torch_threads
from timbreworks.runs.trials import Trial
from timbreworks.settings.origin import ORIGIN_KEY


def trainable(spec: PathLike | dict[str, Any], **settings: Any) -> Callable[[dict[str, Any]], None]:
    """Make a job into a trainable for ``ray.tune.Tuner``.

    Args:
        spec: A YAML file, or a dict of the same form. Its ``task``, inputs, ``preset``, ``base``,
            ``objective`` and ``resources`` are used.
        **settings: Overrides of the spec.

    Returns:
        A function whose ``param_space`` holds settings of the job, such as ``optim.lr``. Each report has
        ``score``, the task's other scores and a checkpoint.
    """
    config = resolve_spec(spec if isinstance(spec, dict) else Path(spec), settings, has_space=False)
    task = task_class(config.task)(config)
    request = task.resource_request()
    task.check()
    task.cached_dataset()
    # As text: a worker keeps the task by it. It is resolved, so nothing in it is interpolated again.
    stored = json.dumps(asdict(config) | {ORIGIN_KEY: None})

    def run(config: dict[str, Any]) -> None:
        _run_trial(stored, config)

    def reserved(config: dict[str, Any]) -> tune.PlacementGroupFactory:
        bundle = COORDINATOR if request.devices > 1 else request.allocate(node_sizes())[0].for_tune
        return tune.PlacementGroupFactory([bundle])

    run.__name__ = config.task.rpartition(":")[2]  # Tune names trials after it
    return tune.with_resources(run, reserved)


@functools.lru_cache(maxsize=1)
def _process_task(stored: str) -> tuple[SweepTask, str]:
    config = resolve_spec(json.loads(stored), has_space=False)
    task = task_class(config.task)(config)
    return task, task.cached_dataset()


def _run_trial(stored: str, config: Mapping[str, Any]) -> None:
    task, dataset = _process_task(stored)
    settings = task.job.parse(config)
    if fixed := settings.keys() & task.unsearchable:
        raise InputError(f"param_space: {fixed.pop()} must be the same in every trial. Set it under base.")
    trial, resources = Trial(0, task.for_checkpointing(settings)), _granted(task)
    prepare_process(resources)
    with tempfile.TemporaryDirectory(prefix="timbreworks-") as scratch, torch_threads(resources.threads):
        folder = Path(scratch, "trial")
        if checkpoint := tune.get_checkpoint():
            with checkpoint.as_directory() as source:
                task.load_state(Path(source), trial, folder)
        reporter = _Reporter(task, trial, folder)
        scores = task.run(
            trial, folder, TrialContext(resources, dataset, Path(scratch)), reporter.on_progress
        )
        reporter.finish(scores)


def _granted(task: SweepTask) -> Resources:
    """What Tune reserved, which the user may have changed with `tune.with_resources`."""
    if (request := task.resource_request()).devices > 1:
        return request.allocate(node_sizes())[0]
    bundle = tune.get_context().get_trial_resources().bundles[0]
    return Resources(bundle.get("CPU", 1), bundle.get("GPU", 0))


class _Reporter:
    """A report waits for its checkpoint, which a training job saves just after it has validated."""

    def __init__(self, task: SweepTask, trial: Trial, folder: Path) -> None:
        self._task, self._trial, self._folder = task, trial, folder
        self._points = task.report_points(trial.settings)
        self._due: Scores | None = None

    def on_progress(self, done: float, measure: Callable[[], Scores] | None) -> None:
        passed = points_reached(done, self._points) - len(self._trial.rung_scores)
        if measure and passed > 0:
            self._send(can_wait=False)
            self._due = measure() | {"progress": done}
            self._trial.rung_scores += [None] * (passed - 1) + [self._due["score"]]
        self._send(can_wait=True)

    def finish(self, scores: Scores) -> None:
        self._send(can_wait=False)
        self._due = scores | {"progress": 1.0}
        self._send(can_wait=False)

    def _send(self, can_wait: bool) -> None:
        if self._due is None:
            return
        with tempfile.TemporaryDirectory(prefix="timbreworks-") as target:
            is_saved = self._task.save_state(self._trial, self._folder, self._due["progress"], Path(target))
            if is_saved or not can_wait:
                scores, self._due = self._due, None
                tune.report(scores, checkpoint=tune.Checkpoint.from_directory(target) if is_saved else None)
