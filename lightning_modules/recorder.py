"""The callback that ends each step: it validates, logs, saves and stops, in an order safe from a kill.

Lightning's own validation schedule and ModelCheckpoint count from the start of a fit. They cannot resume
between a batch and its validation, and so cannot repeat an unbroken run exactly.
"""

import math
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer

from datamodules.loading.steps import Batch, StepDataModule
from lightning_modules.base import StepModule
from lightning_modules.checkpoints import checkpoint_path, prune
from lightning_modules.collectives import largest
from lightning_modules.validation import mean_metrics, validate, write_audio_examples
from timbreworks.errors import TimbreworksError, stopped_by
from timbreworks.progress import Progress
from timbreworks.runs.folder import RunFolder

_FILES_NAMED = 64
_SHOWN = ("loss", "val_loss", "val_accuracy", "val_pitch")


@dataclass
class Standing:
    """All that a checkpoint holds beside weights, optimiser and loss scale."""

    step: int = 0
    open_row: dict[str, Any] | None = None  # the step's metrics, while its validation is still to come
    skipped_steps: int = 0
    best_step: int | None = None
    best_loss: float | None = None
    stale_validations: int = 0


class Recorder(Callback):
    def __init__(
        self,
        run: RunFolder,
        module: StepModule,
        data: StepDataModule,
        signalled: Callable[[], int],
        progress: Progress,
        on_row: Callable[[dict[str, Any]], None],
    ) -> None:
        """`signalled` gives the number of a signal that this rank has caught, or 0.

        Rank 0 calls `on_row` with each step's metrics, just before it looks for one.
        """
        self._run, self._module, self._data = run, module, data
        self._signalled, self._progress, self._on_row = signalled, progress, on_row
        self._config = module.config.trainer
        self.standing = Standing()
        self._skipped_in_a_row = 0
        self._step_began = 0.0

    def state_dict(self) -> dict[str, Any]:
        return asdict(self.standing)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.standing = Standing(**state_dict)

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        # Each fit is given just the steps that remain, so Lightning's loop counters must start afresh.
        del checkpoint["loops"]

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        standing = self.standing
        if trainer.is_global_zero:
            self._run.metrics.rewind(standing.step - (standing.open_row is not None))
        if standing.open_row is not None:
            self._close_step(trainer, standing.open_row)
        if self.is_done:
            raise Finished
        self._step_began = time.perf_counter()

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Batch, batch_idx: int
    ) -> None:
        seconds, standing = time.perf_counter() - self._step_began, self.standing
        standing.step = batch.step
        standing.skipped_steps += outputs["skipped"]
        self._skipped_in_a_row = self._skipped_in_a_row + 1 if outputs["skipped"] else 0
        row = {"step": batch.step, **outputs["metrics"], "skipped_steps": standing.skipped_steps}
        row["clips_per_second"] = round(self._data.config.batch_size / seconds, 2)
        row["data_wait_share"] = round(min(batch.waited_seconds / seconds, 1), 4)
        self._close_step(trainer, row)
        self._progress.advance(note=self._note(row))
        if self.is_done:
            raise Finished
        self._step_began = time.perf_counter()

    @property
    def is_done(self) -> bool:
        return self.standing.step >= self._config.max_steps or self.ran_out_of_patience

    @property
    def ran_out_of_patience(self) -> bool:
        return self.standing.stale_validations >= (self._config.patience or math.inf)

    def _close_step(self, trainer: Trainer, row: dict[str, Any]) -> None:
        standing, config = self.standing, self._config
        is_last = standing.step == config.max_steps
        is_due = is_last or standing.step % config.validate_every == 0
        is_whole = self._validate_into(trainer, row) if is_due else True
        if is_due and is_whole and trainer.is_global_zero:
            write_audio_examples(self._module, self._data, self._run.media / f"step-{standing.step:09d}")
        standing.open_row = None if is_whole else row
        if is_whole and trainer.is_global_zero:
            self._run.metrics.append(row)
            self._on_row(row)
        # One bad batch may end a run by chance, but a model must not be exported out of a streak of them.
        if self._skipped_in_a_row >= min(config.max_skipped_steps, 2 if is_last else math.inf):
            raise self._diverged(f"The loss was not finite {self._skipped_in_a_row} steps in a row")
        if is_last and not math.isfinite(row.get("val_loss", 0)):
            raise self._diverged("The validation loss is not finite")

        signal_number = largest(self._signalled(), self._module.device)
        # While losses are not finite the weights are suspect, and must not displace a good checkpoint.
        wants_saving = signal_number or standing.step % config.checkpoint_every == 0
        if (
            (wants_saving and not self._skipped_in_a_row)
            or self.is_done
            or standing.best_step == standing.step
        ):
            self._save(trainer)
        if signal_number and not (self.is_done and is_whole):
            raise stopped_by(signal_number, f"at step {standing.step} of {config.max_steps}")

    def _validate_into(self, trainer: Trainer, row: dict[str, Any]) -> bool:
        """False where a signal cut it short."""
        if not self._data.parts.validation:
            return True
        items = validate(self._module, self._data, lambda: bool(self._signalled()))
        if items is None:
            return False
        row |= (metrics := mean_metrics(items))
        self._rank(self._module.badness(metrics))
        if trainer.is_global_zero:
            self._module.keep_validation(items, self.standing.step, self._run.media)
        return True

    def _rank(self, loss: float) -> None:
        standing = self.standing
        if loss < (math.inf if standing.best_loss is None else standing.best_loss):
            standing.best_step, standing.best_loss, standing.stale_validations = standing.step, loss, 0
        else:
            standing.stale_validations += 1

    def _save(self, trainer: Trainer) -> None:
        if not all(tensor.isfinite().all() for tensor in self._module.state_dict().values()):
            raise self._diverged("The weights are no longer finite")
        if trainer.is_global_zero:
            self._run.metrics.sync()  # a checkpoint must never be ahead of the metrics
        trainer.save_checkpoint(
            checkpoint_path(self._run.checkpoints, self.standing.step), weights_only=False
        )
        if trainer.is_global_zero:
            prune(self._run.checkpoints, self._config.keep_checkpoints, [self.standing.best_step])

    def _diverged(self, what: str) -> TimbreworksError:
        step = self.standing.step
        sources = sorted({item.source for item in self._data.items_at(step)})
        more = f" and {len(sources) - _FILES_NAMED} more" if len(sources) > _FILES_NAMED else ""
        return TimbreworksError(
            f"{what}, at step {step}. Earlier checkpoints are kept. Lower optim.lr, "
            f"or check the files in that batch: {', '.join(sources[:_FILES_NAMED])}{more}."
        )

    @staticmethod
    def _note(row: dict[str, Any]) -> str:
        return ", ".join(f"{name} {row[name]:.3f}" for name in _SHOWN if name in row)


class Finished(Exception):
    """Ends a fit. Unlike `should_stop`, it also works before the first batch."""
