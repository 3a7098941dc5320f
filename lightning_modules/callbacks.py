"""Callbacks that make a fit safe from a kill: `ExactResume` saves, and `Preemption` catches signals."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import Checkpoint
from pytorch_lightning.plugins import CheckpointIO

from lightning_modules import checkpoints
from lightning_modules.distributed import all_gather
from lightning_modules.logger import Row, RunFolderLogger, finite_steps, is_logged_step
from timbreworks.errors import InputError, stopped_by
from timbreworks.files import PathLike, remove_partial_files
from timbreworks.progress import log
from timbreworks.runs.events import record_event
from timbreworks.runs.folder import RunFolder
from timbreworks.signals import StopRequest


class Preemption(Callback):
    """A callback that stops a fit safely on SIGTERM, SIGINT, SIGHUP, SIGUSR1 or SIGUSR2 to any rank.

    All ranks finish the batch, :class:`ExactResume` saves, and ``fit`` raises
    :class:`~timbreworks.errors.Stopped`. It replaces Lightning's handlers, which save at once and so catch
    the ranks at different points.
    """

    def __init__(self, stop: StopRequest | None = None) -> None:
        self.stop = stop or StopRequest()

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        if not any(isinstance(callback, ExactResume) for callback in trainer.checkpoint_callbacks):
            raise InputError("Preemption needs an ExactResume callback to save with. Add one.")
        # Lightning's poll for its own SIGTERM handler makes the host wait for the device at every step.
        vars(trainer.fit_loop.epoch_loop)["_broadcast_sigterm_tensor"] = _do_nothing

    def on_sanity_check_start(self, trainer: Trainer, pl_module: Any) -> None:
        self.stop.listen()

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self.stop.listen()  # Lightning has just installed its handlers, and restores the earlier ones itself

    def on_before_optimizer_step(self, trainer: Trainer, pl_module: Any, optimizer: Any) -> None:
        pl_module.wants_to_stop = bool(self.stop())


class ExactResume(Checkpoint):
    """A checkpoint callback from which ``fit(..., ckpt_path=resume.latest())`` repeats an unbroken fit.

    It follows the module's ``trainer.checkpoint_every``, ``keep_checkpoints`` and ``patience``.
    ModelCheckpoint saves before a step's validation, which a resumed fit then leaves out, and a kill can
    leave its files half written.

    Args:
        run_dir: The run folder, whose ``checkpoints/`` it writes.
    """

    def __init__(self, run_dir: PathLike) -> None:
        self.run = RunFolder(run_dir)
        self._state: dict[str, Any] = {
            "best_step": None,
            "best_loss": None,
            "stale_validations": 0,
            "row": None,  # the step's metrics, where they were not written yet
            "is_validation_due": False,
        }
        self._step = self._saved_step = 0
        self._last_step = math.inf

    def latest(self) -> Path | None:
        """The newest checkpoint that is intact, or None for a new run."""
        step = checkpoints.latest_intact_step(self.run.checkpoints)
        return checkpoints.checkpoint_path(self.run.checkpoints, step) if step else None

    @property
    def best_model_path(self) -> str:
        """The checkpoint that validated best, as for ``ckpt_path="best"``."""
        step = self._state["best_step"]
        return str(checkpoints.checkpoint_path(self.run.checkpoints, step)) if step else ""

    @property
    def state_key(self) -> str:
        return "ExactResume"

    def state_dict(self) -> dict[str, Any]:
        return dict(self._state)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._state = dict(state_dict)

    def on_save_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        # Lightning would take up an interrupted validation with only as many batches as were left.
        checkpoint["loops"]["fit_loop"].pop("epoch_loop.val_loop.batch_progress", None)

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        if not trainer.ckpt_path and checkpoints.saved_steps(self.run.checkpoints):
            raise InputError(
                f"{self.run.path} has checkpoints. Give fit ckpt_path=resume.latest(), or use another folder."
            )
        self._step = self._saved_step = trainer.global_step
        self._last_step = finite_steps(trainer.estimated_stepping_batches) or math.inf
        if trainer.is_global_zero:
            remove_partial_files(self.run.checkpoints)
        for logger in self._loggers(trainer):
            logger.best_step, logger.row = self._state["best_step"], dict(self._state["row"] or {})
        if self._state["is_validation_due"] and trainer.enable_validation:
            self._saved_step, trainer.validating = 0, True
            trainer.fit_loop.epoch_loop.val_loop.run()
            trainer.fit_loop.epoch_loop.val_loop.reset()  # or Lightning would take the epoch for finished
            trainer.training = True
        self._state |= {"row": None, "is_validation_due": False}
        trainer.should_stop |= self._step >= self._last_step or self._is_out_of_patience(pl_module)

    def on_train_batch_start(self, trainer: Trainer, pl_module: Any, batch: Any, batch_idx: int) -> None:
        for logger in self._loggers(trainer):
            if logger.row.get("step") == self._step:
                logger.flush()

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any, **__: Any) -> None:
        if trainer.global_step == self._step:  # the Trainer is accumulating gradients
            return
        self._step = trainer.global_step
        if self._step >= self._last_step:
            trainer.should_stop = True  # which makes Lightning validate
            # One bad batch may end a run by chance, but no model must be exported out of a streak of them.
            if pl_module.skipped_in_a_row >= min(2, self._step):
                raise pl_module.divergence_error()
        is_logged = is_logged_step(trainer, self._step)
        row: Row | None = {"step": self._step, **pl_module.step_metrics} if is_logged else None
        self._state |= {"row": row, "is_validation_due": _validates_next(trainer)}
        if not self._state["is_validation_due"]:
            for logger in self._loggers(trainer) if row else ():
                logger.log_metrics(pl_module.step_metrics, self._step - 1)  # in case the fit ends right here
            is_polled = pl_module.any_rank_wants_to_stop or trainer.world_size == 1
            self._end_step(trainer, pl_module, self._signal(trainer) if is_polled else 0)

    def on_validation_batch_start(self, trainer: Trainer, pl_module: Any, *_: Any, **__: Any) -> None:
        if _is_in_fit(trainer) and (signal_number := self._signal(trainer)):
            self._state["is_validation_due"] = True
            for logger in self._loggers(trainer):
                logger.row = {}
            self._end_step(trainer, pl_module, signal_number)

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        if not _is_in_fit(trainer):
            return
        metrics = {name: float(value) for name, value in trainer.callback_metrics.items()}
        loss, state = pl_module.monitored_loss(metrics), self._state
        if self._step >= self._last_step and not math.isfinite(loss):
            raise pl_module.divergence_error("The validation loss is not finite")
        if loss < (math.inf if state["best_loss"] is None else state["best_loss"]):
            state |= {"best_step": self._step, "best_loss": loss, "stale_validations": 0}
        else:
            state["stale_validations"] += 1
        if self._is_out_of_patience(pl_module):
            log.info(
                "Stopping early at step %d: the best validation was at %s.", self._step, state["best_step"]
            )
            trainer.should_stop = True
        for logger in self._loggers(trainer):
            logger.best_step = state["best_step"]
        state |= {"row": None, "is_validation_due": False}
        self._saved_step = 0
        self._end_step(trainer, pl_module, self._signal(trainer))

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        if self._saved_step != self._step:
            self._save(trainer, pl_module)

    def _end_step(self, trainer: Trainer, module: Any, signal_number: int) -> None:
        is_done = trainer.should_stop and not self._state["is_validation_due"]
        is_due = signal_number or self._step % module.config.trainer.checkpoint_every == 0
        # While losses are not finite the weights are suspect, and must not displace a good checkpoint.
        if (is_due and not module.is_diverging) or is_done or self._state["best_step"] == self._step:
            self._save(trainer, module)
        if signal_number and not is_done:
            of_all = f" of {self._last_step}" if self._last_step < math.inf else ""
            raise stopped_by(signal_number, f"at step {self._step}{of_all}")

    def _save(self, trainer: Trainer, module: Any) -> None:
        weights = [tensor for tensor in module.state_dict().values() if tensor.is_floating_point()]
        if not torch.nn.utils.get_total_norm([w for w in weights if w.numel()], math.inf).isfinite():
            raise module.divergence_error("The weights are no longer finite")
        if self._loggers(trainer) and self.run.metrics.path.exists():
            self.run.metrics.sync()  # a checkpoint must never be ahead of the metrics
        usual, trainer.strategy.checkpoint_io = trainer.strategy.checkpoint_io, AtomicCheckpointIO()
        try:
            path = checkpoints.checkpoint_path(self.run.checkpoints, self._step)
            trainer.save_checkpoint(path, weights_only=False)
        finally:
            trainer.strategy.checkpoint_io = usual
        self._saved_step = self._step
        if trainer.is_global_zero:
            record_event(self.run, "checkpoint", step=self._step)
            keep = module.config.trainer.keep_checkpoints
            checkpoints.prune(self.run.checkpoints, keep, [self._state["best_step"]])

    def _is_out_of_patience(self, module: Any) -> bool:
        return self._state["stale_validations"] >= (module.config.trainer.patience or math.inf)

    @staticmethod
    def _signal(trainer: Trainer) -> int:
        """The number of a signal that any rank has caught, or 0."""
        stops = [each.stop for each in getattr(trainer, "callbacks", []) if isinstance(each, Preemption)]
        return max(all_gather(stops[0](), trainer.world_size)) if stops else 0

    @staticmethod
    def _loggers(trainer: Trainer) -> list[RunFolderLogger]:
        return [
            each for each in trainer.loggers if isinstance(each, RunFolderLogger) and trainer.is_global_zero
        ]


class AtomicCheckpointIO(CheckpointIO):
    """Lightning's own save goes through a copy from another file system, which a kill can cut short."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        checkpoints.write_checkpoint(Path(path), checkpoint)

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: Any = None
    ) -> dict[str, Any]:
        return checkpoints.read_checkpoint(Path(path))

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


def _validates_next(trainer: Trainer) -> bool:
    """Whether Lightning validates after this batch."""
    epochs, loop = trainer.check_val_every_n_epoch, trainer.fit_loop
    if not trainer.enable_validation or not np.sum(trainer.num_val_batches):
        return False
    if epochs and (trainer.current_epoch + 1) % epochs:
        return False
    batches = 1 + (loop.batch_idx if epochs else loop.total_batch_idx)
    return trainer.should_stop or bool(trainer.val_check_batch and batches % trainer.val_check_batch == 0)


def _is_in_fit(trainer: Trainer) -> bool:
    return trainer.state.fn == "fit" and not trainer.sanity_checking


def _do_nothing() -> None:
    pass
