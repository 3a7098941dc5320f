"""Sweeping a training job. Each trial is a whole run folder, so it continues after a kill like any other."""

import functools
import math
import shutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, make_dataclass, replace
from pathlib import Path
from typing import Any, ClassVar

from cluster.ray.resources import ResourceRequest
from cluster.training.job import dataset_for, supervise
from datamodules.preparation import check_source
from datamodules.storage.dataset import Dataset
from lightning_modules import checkpoints
from lightning_modules.task import Task
from lightning_modules.tasks import VALIDATION_SHARE, build, task_named
from sweeps.specs.config import SweepConfig
from sweeps.specs.space import Settings
from sweeps.tasks.base import ProgressCallback, Scores, SweepTask, TrialContext
from timbreworks.errors import InputError, Stopped, TimbreworksError, unknown_name
from timbreworks.files import write_bytes, write_text
from timbreworks.hardware import choose_device
from timbreworks.plugins import plugin_names
from timbreworks.progress import log
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.trials import Trial
from timbreworks.settings import flatten, setting, to_yaml
from timbreworks.settings.origin import ORIGIN_KEY
from timbreworks.signals import StopRequest
from timbreworks.tracking.config import WandbConfig
from timbreworks.trained.plugins import BUNDLED_TASKS, GROUP

_PLACEMENT = ("trainer.devices", "trainer.nodes", "trainer.accelerator")
_VALIDATION_DATA = (
    "data.validation_share",
    "data.test_fold",
    "data.max_validation_clips",
    "data.family",
    "data.domains",
)
Row = dict[str, Any]


@dataclass
class TrainingSweep(SweepConfig):
    data: str = setting("", role="placement")


class TrainingTask(SweepTask):
    """`training_task_class` makes a subclass for each task."""

    task: ClassVar[Task]
    front: ClassVar = {"score": 1, "training_seconds": -1}
    worker_modules = ("sweeps.tasks.training", "cluster.training.trainer")
    unsearchable = (*_PLACEMENT, *_VALIDATION_DATA)

    @classmethod
    def for_sweeping(cls, preset: dict[str, Any]) -> dict[str, Any]:
        if preset.get("data.validation_share") == 0:
            return preset | {"data.validation_share": VALIDATION_SHARE}
        return preset

    @classmethod
    def complete(cls, config: TrainingSweep, folders: Mapping[str, Path]) -> None:
        if not config.data:
            raise InputError("data must name a dataset or a corpus. Add it to the spec, or give --data.")
        if "://" not in config.data:
            config.data = str((folders["data"] / Path(config.data).expanduser()).absolute())
        if config.base.trainer.nodes > 1:
            raise InputError("A trial's devices are on one node. Leave base.trainer.nodes out.")
        if replace(config.base.wandb, log_model=False) != WandbConfig():
            raise InputError("A sweep sends its trials to wandb itself. Move base.wandb to wandb.")

    def check(self) -> None:
        check_source(self.config.data)
        if keys := [key for key in self.space.keys if key.startswith("wandb.")]:
            raise InputError(f"space: {keys[0]} is the whole sweep's. Set it beside space.")
        super().check()
        for key in self.space.keys if not self.config.objective else ():
            if key in self.task.rescales_loss:
                log.warning("%s changes the scale of the loss that ranks trials. Consider an objective.", key)

    def prepare(self, run: RunFolder) -> tuple[str, str]:
        dataset, place = dataset_for(run, self.config.data, self.task.preparation)
        self.task.check(
            self.trial_config({"trainer.export": "best"}), dataset, True
        )  # needs validation clips
        run.update(dataset=place)  # from now on, other data must not replace it
        return dataset.fingerprint, dataset.location

    def resource_request(self) -> ResourceRequest:
        trainer = self.config.base.trainer
        if trainer.devices > 1 and 0 < (self.config.resources.gpus or 0) < 1:
            raise InputError("The ranks of one trial cannot share a GPU. Leave resources.gpus out.")
        return self._request(trainer.accelerator, "trainer.accelerator", 1, trainer.devices)

    def report_points(self, settings: Settings) -> list[float]:
        trainer = self.trial_config(settings).trainer
        every = trainer.validate_every
        return [step / trainer.max_steps for step in range(every, trainer.max_steps, every)]

    def cached_dataset(self) -> str:
        values = flatten(self.trial_config({"trainer.export": "best"}))  # which needs validation clips
        data = build(self.config.task, self.config.data, config=values | {ORIGIN_KEY: None})[1]
        return data.dataset.location

    def for_checkpointing(self, settings: Settings) -> Settings:
        return settings | {"trainer.checkpoint_every": self.trial_config(settings).trainer.validate_every}

    def save_state(self, trial: Trial, folder: Path, done: float, checkpoint: Path) -> bool:
        """As a run folder."""
        run, copy, trainer = (
            RunFolder(folder / "run"),
            RunFolder(checkpoint),
            self.trial_config(trial.settings).trainer,
        )
        saved = checkpoints.saved_steps(run.checkpoints)
        if (step := saved[-1] if done == 1 else round(done * trainer.max_steps)) not in saved:
            return False
        kept = [earlier for earlier in saved if earlier <= step] if trainer.export == "best" else [step]
        files = [run.record_file, run.config_file, run.metrics.path, *[run.model_file] * (done == 1)]
        copy.checkpoints.mkdir()
        for file in files + [checkpoints.checkpoint_path(run.checkpoints, one) for one in kept]:
            shutil.copyfile(file, checkpoint / file.relative_to(run.path))
        copy.metrics.rewind(step)
        return True

    def load_state(self, checkpoint: Path, trial: Trial, folder: Path) -> None:
        """The weights and the optimiser's moments go on, under the trial's own settings."""
        config, run, saved = (
            self.trial_config(trial.settings),
            RunFolder(folder / "run"),
            RunFolder(checkpoint),
        )
        with run.claimed(self.config.task, config):
            shutil.copytree(saved.checkpoints, run.checkpoints)
            shutil.copyfile(saved.metrics.path, run.metrics.path)
        if config.optim.weight_decay != self.job.stored(saved.config_file).optim.weight_decay:
            _set_weight_decay(run, config.optim.weight_decay)

    def run(self, trial: Trial, folder: Path, place: TrialContext, watch: ProgressCallback) -> Scores:
        settings = trial.settings
        config, run = self.trial_config(settings), RunFolder(folder / "run")
        write_text(folder / "config.yaml", to_yaml(config))
        reasons: list[BaseException] = []

        def scores_at(step: int) -> Scores:
            scores = self._scores(run, step, config.data.batch_size)
            if example := self.task.audio_example(run.media / f"step-{step:09d}"):
                write_bytes(folder / "original.wav", example[0].read_bytes())
                write_bytes(folder / "audio.wav", example[1].read_bytes())
            return self.ranked(scores, settings, run_dir=str(run.path), step=step)

        def should_continue(row: Row) -> bool:
            """The ranks must save and stop together, so a reason to end waits until they have."""
            share = row["step"] / config.trainer.max_steps
            try:
                if share < 1 and not reasons:
                    watch(share, functools.partial(scores_at, row["step"]) if "val_loss" in row else None)
            except BaseException as reason:
                reasons.append(reason)
            return not reasons

        try:
            launch = functools.partial(_launch, run, config, place, should_continue)
            report = supervise(self.config.task, config, place.dataset, run, launch)
        except Stopped as error:
            reasons.append(error)
        if reasons:
            raise reasons[0]
        return scores_at(report["exported_step"])

    def input_audio(self, folder: Path) -> dict[str, Path]:
        return {"Original": folder / "original.wav"}

    def _scores(self, run: RunFolder, step: int, batch_size: int) -> Scores:
        seconds, last = 0.0, {}
        for row in run.metrics.rows():
            if row["step"] <= step:
                seconds, last = seconds + batch_size / max(row.get("clips_per_second", math.inf), 0.01), row
        found = {name: value for name, value in last.items() if name.startswith("val_")}
        if not all(value is not None and math.isfinite(value) for value in found.values()):
            raise TimbreworksError("The validation loss is not finite. Lower optim.lr.")
        return {"score": self.task.score(found), **found, "training_seconds": seconds}


def training_task_class(name: str, other_tasks: list[str]) -> type[TrainingTask]:
    if (
        ":" not in name
        and name not in BUNDLED_TASKS
        and name not in (known := plugin_names(GROUP, BUNDLED_TASKS))
    ):
        raise InputError(
            f"{unknown_name('task', name, [*other_tasks, *known])} Name your own as package:Class."
        )
    return _class_for(name)


@functools.cache
def _class_for(name: str) -> type[TrainingTask]:
    task = task_named(name)
    base = ("base", task.config, field(default_factory=task.config))
    attributes = {"task": task, "job": task.schema, "columns": (*task.sweep_metrics, "training_seconds")}
    config_type = make_dataclass("TrainingSweep", [base], bases=(TrainingSweep,))
    return type("TrainingTask", (TrainingTask,), attributes | {"config_type": config_type})


def _set_weight_decay(run: RunFolder, weight_decay: float) -> None:
    """An optimiser restores it with its state, whereas the schedule sets the learning rate anew."""
    latest = checkpoints.checkpoint_path(run.checkpoints, checkpoints.saved_steps(run.checkpoints)[-1])
    state = checkpoints.read_checkpoint(latest)
    for optimizer in state["optimizer_states"]:
        for group in optimizer["param_groups"]:
            group["weight_decay"] = weight_decay
    checkpoints.write_checkpoint(latest, state)


def _launch(
    run: RunFolder, config: Any, place: TrialContext, should_continue: Callable[[Row], bool], dataset: Dataset
) -> None:
    if config.trainer.devices > 1:
        from cluster.training.ray_train import run_ray_ranks

        run_ray_ranks(run, dataset.location, config.trainer, place.resources, place.scratch, should_continue)
    else:
        from cluster.training.trainer import fit

        # A trial that was given a GPU must not fall back to the CPU.
        device = choose_device(
            "cuda" if place.resources.gpus else config.trainer.accelerator, "trainer.accelerator"
        )
        fit(run, dataset.location, device.type, StopRequest(), should_continue)
