"""The Lightning logger that writes a run folder."""

import math
import sys
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from typing import Any

import torch
from pytorch_lightning.loggers import Logger
from pytorch_lightning.utilities import rank_zero_only

from lightning_modules.checkpoints import checkpoint_path, read_checkpoint
from lightning_modules.monitor import SystemMonitor
from timbreworks.errors import InputError, TimbreworksError
from timbreworks.files import PathLike
from timbreworks.progress import log
from timbreworks.runs.events import record_event
from timbreworks.runs.folder import RunFolder
from timbreworks.tracking.mirroring import mirrored

Row = dict[str, Any]
_COUNTS = ("skipped_steps", "val_items")


class RunFolderLogger(Logger):
    """A logger that writes a run folder: record, metrics, media, events, system metrics and the model file.

    Args:
        run_dir: The run folder.
        claim: False where another process holds the folder's lock and keeps its status.
        on_row: Called on rank 0 with each line of ``metrics.jsonl``.
    """

    def __init__(
        self, run_dir: PathLike, *, claim: bool = True, on_row: Callable[[Row], None] | None = None
    ) -> None:
        super().__init__()
        self.run, self._claim, self._on_row = RunFolder(run_dir), claim, on_row
        self.best_step: int | None = None  # `ExactResume` tells it
        self.row: Row = {}  # a step's metrics come in several calls, and are written as one line
        self._module: Any = None
        self._written_step: int | None = None
        self._held, self._monitor = ExitStack(), SystemMonitor(self.run)
        self._checkpoint_step: int | None = None
        self._planned_steps: int | None = None

    @property
    def name(self) -> str:
        return "lightning"

    @property
    def version(self) -> str:
        return ""

    @property
    def save_dir(self) -> str:
        return str(self.run.path)

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        """config.yaml has them."""

    def log_graph(self, model: Any, input_array: Any = None) -> None:
        """Lightning shows a logger the module here, on every rank, as a fit begins."""
        trainer = model.trainer
        if trainer.state.fn != "fit":
            return
        if self._monitor not in trainer.callbacks:
            trainer.callbacks.insert(0, self._monitor)  # ahead of any that may end the fit
        self._begin(model)

    @rank_zero_only
    def _begin(self, model: Any) -> None:
        trainer, run = model.trainer, self.run
        if self._claim:
            data, config = model.dataset_record, model.config
            self._held.enter_context(run.claimed(model.task_name, config))
            if not trainer.ckpt_path and (run.model_file.exists() or any(run.checkpoints.glob("*.ckpt"))):
                raise InputError(f"{run.path} holds a run. Give fit its ckpt_path, or choose another folder.")
            self._held.enter_context(mirrored(run, config.wandb))
            details = {"dataset": data.get("location", ""), "world_size": trainer.world_size}
            self._held.enter_context(run.running(config, data.get("fingerprint", ""), **details))
        self._module, self._written_step, self.row = model, None, {}
        device = trainer.strategy.root_device
        name = f"cuda ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else device.type
        precision = {"32-true": "fp32", "16-mixed": "fp16"}.get(trainer.precision, trainer.precision)
        ranks = f"{trainer.world_size} ranks" if trainer.world_size > 1 else "one rank"
        log.info("Device: %s, in %s, on %s.", name, precision, ranks)
        # `train`, which holds the folder itself, runs `trainer.max_steps` as one epoch.
        self._planned_steps = finite_steps((trainer if self._claim else model.config.trainer).max_steps)
        run.update(device=name, precision=precision, planned_steps=self._planned_steps)

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, Any], step: int | None = None) -> None:
        if not self._module:
            return
        trainer = self._module.trainer
        # Asking as the fit begins would start the loader before a resume.
        if (planned := finite_steps(trainer.estimated_stepping_batches)) != self._planned_steps:
            self._planned_steps = planned
            self.run.update(planned_steps=planned)
        # Lightning counts from 0, and validation's own steps apart.
        step = step + 1 if trainer.training and step is not None else trainer.global_step
        if step != self.row.get("step"):
            self.flush()
        self.row = {"step": step} | self.row
        for name, value in metrics.items():
            if name != "epoch":
                self.row[name] = int(value) if name in _COUNTS else value
        if "val_loss" in metrics:
            self._module.log_media(trainer.datamodule, self.run.media)
            self.flush()

    @rank_zero_only
    def after_save_checkpoint(self, checkpoint_callback: Any) -> None:
        """Lightning's ModelCheckpoint calls it, for each of a step's files."""
        if self._module and self._module.global_step != self._checkpoint_step:
            self._checkpoint_step = self._module.global_step
            record_event(self.run, "checkpoint", step=self._checkpoint_step)

    def flush(self) -> None:
        """Write the step's line. A fit's first replaces any that an earlier attempt wrote from there on."""
        row, self.row = self.row, {}
        if not row or row["step"] <= (self._written_step or 0):
            return
        if self._written_step is None:
            self.run.metrics.rewind(row["step"] - 1)
        self.run.metrics.append(row)
        self._written_step = row["step"]
        if self._on_row:
            self._on_row(row)

    @rank_zero_only
    def finalize(self, status: str) -> None:
        module, self._module = self._module, None
        if status == "success":
            with self._held:
                if module:
                    self.flush()
                    self._export(module)
        else:
            with suppress(TimbreworksError):  # on a full disk, the first error is the one to show
                self.flush()
            self._held.__exit__(*sys.exc_info())  # so that the record says how the fit ended

    def _export(self, module: Any) -> None:
        step = exported = module.global_step
        weights = None
        if module.config.trainer.export == "best" and self.best_step:
            exported = self.best_step
            state = read_checkpoint(checkpoint_path(self.run.checkpoints, exported))["state_dict"]
            weights = {name: state[f"model.{name}"] for name in module.model.state_dict()}
        module.export(self.run.model_file, weights)
        result = {"step": step, "exported_step": exported, "best_step": self.best_step}
        result |= {"stopped_early": step < module.config.trainer.max_steps}
        self.run.update(result=result | {"skipped_steps": module.skipped_steps})


def finite_steps(steps: float) -> int | None:
    """Lightning gives -1 or infinity for a fit with no end."""
    return int(steps) if 0 < steps < math.inf else None


def is_logged_step(trainer: Any, step: int) -> bool:
    """Whether the Trainer gives its loggers the metrics of that step, counted from 1."""
    return bool(trainer.log_every_n_steps) and step % trainer.log_every_n_steps == 0
