"""What a sweep asks of the job that it tunes."""

import hashlib
import statistics
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from cluster.ray.resources import ResourceRequest, Resources
from sweeps.search.objectives import users_objective
from sweeps.specs.config import SweepConfig
from sweeps.specs.space import Settings, Space
from timbreworks.errors import InputError, unknown_name
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.trials import Trial, objective_axes
from timbreworks.settings import Schema, flatten

Scores = dict[str, float]  # `score` ranks the trial
# Called often, with the share of the work done and, where there is one, a way to score the result so far.
# It raises to end the trial.
ProgressCallback = Callable[[float, Callable[[], Scores] | None], None]


@dataclass(frozen=True)
class TrialContext:
    resources: Resources
    dataset: str  # for a task that trains
    scratch: Path  # shared by all nodes


class SweepTask:
    """One instance serves a process's trials in turn, and keeps what they have in common."""

    config_type: ClassVar[type[SweepConfig]]
    job: ClassVar[Schema[Any]]
    columns: ClassVar[tuple[str, ...]]  # the scores beside `score`
    front: ClassVar[dict[str, int]]  # the two that are traded off, with 1 where more is better and else -1
    unsearchable: ClassVar[tuple[str, ...]]
    worker_modules: ClassVar[tuple[str, ...]] = ()  # slow imports, which workers can share

    def __init__(self, config: Any) -> None:
        self.config = config
        self.space = Space(config.space, flatten(config.base))
        self._objective = users_objective(config.objective) if config.objective else None
        self.objectives = objective_axes(config.objectives)

    @classmethod
    def for_sweeping(cls, preset: dict[str, Any]) -> dict[str, Any]:
        """A preset's settings, changed where a sweep could not use them."""
        return preset

    @classmethod
    def complete(cls, config: Any, folders: Mapping[str, Path]) -> None:
        """Refuse a spec that lacks its inputs. `folders` says where each key was given."""
        raise NotImplementedError

    @property
    def axes(self) -> dict[str, int]:
        """Of the Pareto front."""
        return self.objectives or self.front

    @property
    def score_names(self) -> list[str]:
        return ["score", *self.columns]

    @property
    def case_count(self) -> int:
        """Of the results that a trial makes, and over which its scores are averaged."""
        return 1

    def check(self) -> None:
        """Try the starting preset, and each listed value and each end of a range."""
        for name in self.objectives.keys() - self.score_names:
            raise unknown_name("objectives", name, self.score_names)
        if self.config.scheduler == "race" and self.case_count == 1:
            raise InputError("scheduler=race stops a trial between its pairs, and needs several. Use asha.")
        self.check_trial({}, thorough=True)
        for rule in self.space.rules:
            for value in rule.extremes:
                faults = []
                for settings in self.space.probes(rule, value):
                    try:
                        self.check_trial(settings, thorough=not isinstance(value, int | float))
                        break
                    except InputError as error:
                        faults.append(error)
                else:
                    raise InputError(f"space: no trial can run with {rule.key}={value}. {faults[0]}")

    def check_trial(self, settings: Settings, thorough: bool) -> None:
        self.trial_config(settings)

    def prepare(self, run: RunFolder) -> tuple[str, str]:
        """In the claimed folder: the fingerprint of the inputs, and the place of the dataset if any."""
        raise NotImplementedError

    def input_files(self) -> list[str]:
        """Those that every node must see."""
        paths = [key for key, field in self.job.fields.items() if field.is_path]
        named = [flatten(self.config.base)[key] for key in paths]
        named += [value for rule in self.space.rules if rule.key in paths for value in rule.values]
        objective = (self.config.objective or "").rpartition(":")[0]
        return [path for path in [*named, objective.endswith(".py") and objective] if path]

    def resource_request(self) -> ResourceRequest:
        raise NotImplementedError

    def run(self, trial: Trial, folder: Path, context: TrialContext, on_progress: ProgressCallback) -> Scores:
        """Leaves `config.yaml` in the folder, and any audio as `audio.wav`, `audio-2.wav` and so on."""
        raise NotImplementedError

    def rungs(self, settings: Settings) -> list[float]:
        """The shares of a trial's work after which the spec's scheduler may stop it."""
        if self.config.scheduler == "asha":
            return self._asha_rungs()
        return [] if self.config.scheduler == "none" else self.report_points(settings)

    def report_points(self, settings: Settings) -> list[float]:
        """The shares of a trial's work, short of all, after which it has a score worth reporting."""
        count = self.case_count
        return [case / count for case in range(1, count)] or self._asha_rungs()

    def cached_dataset(self) -> str:
        """As from `prepare`, where there is no run folder."""
        return ""

    def for_checkpointing(self, settings: Settings) -> Settings:
        """The settings, with any that `save_state` needs."""
        return settings

    def save_state(self, trial: Trial, folder: Path, done: float, checkpoint: Path) -> bool:
        """Fills a checkpoint of Tune's with the trial as it was at that share. False if that is not there."""
        raise NotImplementedError

    def load_state(self, checkpoint: Path, trial: Trial, folder: Path) -> None:
        """The checkpoint may be another trial's, with other settings."""
        raise NotImplementedError

    def held_out_fingerprint(self) -> str | None:
        return None

    def run_held_out(self, settings: Settings, folder: Path, context: TrialContext) -> list[Scores]:
        """The scores of each held-out case."""
        raise NotImplementedError

    def input_audio(self, folder: Path) -> dict[str, Path]:
        """By their roles, the recordings from which a trial's `audio.wav` was made."""
        raise NotImplementedError

    def trial_config(self, settings: Settings) -> Any:
        return self.job.replaced(self.config.base, settings)

    def ranked(self, scores: Scores, settings: Settings, **details: Any) -> Scores:
        """With the user's objective in place of ours, where there is one."""
        if self._objective is None:
            return scores
        return scores | {"score": self._objective(scores | details | {"settings": settings})}

    def _asha_rungs(self) -> list[float]:
        asha = self.config.asha
        return [asha.reduction ** (rung - asha.rungs) for rung in range(asha.rungs)]

    def _request(self, device: str, key: str, cpus: float, devices: int = 1) -> ResourceRequest:
        gpus = self.config.resources.gpus
        if (device == "cpu" and gpus) or (device == "cuda" and gpus == 0):
            raise InputError(f"base.{key}={device} contradicts resources.gpus={gpus:g}. Leave one out.")
        gpus = {"cpu": 0, "cuda": gpus or 1}.get(device, gpus)
        return ResourceRequest(self.config.resources.cpus or cpus, gpus, devices, self.config.concurrency)


def points_reached(done: float, points: Iterable[float]) -> int:
    return sum(done >= point - 1e-9 for point in points)


def mean_scores(scores: Sequence[Scores]) -> Scores:
    return {name: statistics.fmean(one[name] for one in scores) for name in scores[0]}


def fingerprint_of(paths: Iterable[str]) -> str:
    fingerprint = hashlib.sha256()
    for path in paths:
        with Path(path).open("rb") as file:
            fingerprint.update(hashlib.file_digest(file, "sha256").digest())
    return fingerprint.hexdigest()
