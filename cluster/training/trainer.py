"""One rank's training: a Trainer for its place in the job, with the run folder's logger and callbacks."""

import logging
import os
import signal
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Callback, Trainer, profilers
from pytorch_lightning.plugins import MixedPrecision
from pytorch_lightning.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from pytorch_lightning.strategies import DDPStrategy

from cluster.training.extensions import configured_callbacks, configured_loggers
from datamodules.storage.dataset import Dataset
from lightning_modules.callbacks import AtomicCheckpointIO, ExactResume, Preemption
from lightning_modules.checkpoints import checkpoint_path, loops_after, saved_steps
from lightning_modules.config import TrainerConfig
from lightning_modules.logger import Row, RunFolderLogger
from lightning_modules.tasks import task_named
from timbreworks.hardware import keep_freed_memory
from timbreworks.progress import Progress
from timbreworks.runs.folder import RunFolder
from timbreworks.signals import StopRequest

_SHOWN = ("loss", "val_loss", "val_accuracy", "val_pitch")
_SILENT_VALIDATION_SECONDS = 3.0
_PROFILERS = {
    "simple": profilers.SimpleProfiler,
    "advanced": profilers.AdvancedProfiler,
    "pytorch": profilers.PyTorchProfiler,
}


def fit(
    run: RunFolder,
    dataset: str,
    device_type: str,
    stop: StopRequest,
    should_continue: Callable[[Row], bool] = lambda row: True,
) -> None:
    """Rank 0 asks `should_continue` about each step's metrics. Where it says no, the job saves and stops."""
    task = task_named(run.record()["kind"])  # whoever claimed the folder has checked it against the user's
    config = task.schema.stored(run.config_file)
    keep_freed_memory(sparingly=task.model_kind == "translator")  # the one with dozens of layers
    step, max_steps = max(saved_steps(run.checkpoints), default=0), config.trainer.max_steps
    module, data = task.build(config, Dataset(dataset), step == 0)
    data.steps_per_epoch = max_steps  # one long epoch, so that the workers never run dry

    with _quiet(), _cuda_mode(device_type, config.trainer), Progress("Training", max_steps, step) as progress:

        def on_row(row: Row) -> None:
            note = ", ".join(f"{name} {row[name]:.3f}" for name in _SHOWN if row.get(name) is not None)
            progress.advance(int(row["step"] > step), note)
            if not should_continue(row):
                stop.note(signal.SIGTERM)

        logger = RunFolderLogger(run.path, claim=False, on_row=on_row)
        callbacks: list[Callback] = [_ValidationProgress(), Preemption(stop), ExactResume(run.path)]
        callbacks += [] if data.splits.validation else [_MediaWithoutValidation(run.media)]
        trainer = _trainer(config.trainer, device_type, run.path, logger, callbacks)
        trainer.fit(
            module, datamodule=data, ckpt_path=checkpoint_path(run.checkpoints, step) if step else None
        )


def _trainer(
    config: TrainerConfig, device_type: str, folder: Path, logger: RunFolderLogger, callbacks: list[Callback]
) -> Trainer:
    # Naming the environment keeps Lightning from taking over requeueing under Slurm.
    plugins: list[Any] = [_OneEpochCheckpoints(), _Launched() if config.ranks > 1 else LightningEnvironment()]
    if config.uses_fp16(device_type):
        # Spelt out, since on a CPU "16-mixed" would silently become bf16, which a V100 lacks.
        plugins.append(MixedPrecision("16-mixed", device_type, torch.amp.GradScaler(device_type)))
    # Looking for unused parameters also keeps DDP from regrouping gradients after a fit's first step.
    # With three ranks or more, that would change the order of sums between a resumed run and an unbroken one.
    ddp = DDPStrategy(find_unused_parameters=True, broadcast_buffers=False)
    return Trainer(
        accelerator=device_type,
        devices=config.devices,
        num_nodes=config.nodes,
        strategy=ddp if config.ranks > 1 else "auto",
        plugins=plugins,
        callbacks=configured_callbacks(config) + callbacks,
        logger=[logger, *configured_loggers(config, folder)],
        profiler=_PROFILERS[config.profiler](folder / "profile", "profile") if config.profiler else None,
        default_root_dir=folder,
        max_epochs=1,
        val_check_interval=config.validate_every,
        check_val_every_n_epoch=None,
        num_sanity_val_steps=0,
        log_every_n_steps=1,
        enable_progress_bar=any("ProgressBar" in str(entry) for entry in config.callbacks or ()),
        enable_model_summary=False,
    )


class _ValidationProgress(Callback):
    """Shown once a validation turns out to be slow."""

    def __init__(self) -> None:
        self._began, self._shown = 0.0, ExitStack()
        self._progress: Progress | None = None

    def on_validation_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._began, self._progress = time.monotonic(), None

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: Any,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if self._progress:
            self._progress.advance()
        elif time.monotonic() - self._began > _SILENT_VALIDATION_SECONDS:
            total = int(trainer.num_val_batches[0])
            self._progress = self._shown.enter_context(Progress("Validating", total, batch_idx + 1))

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._shown.close()

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        self._shown.close()


class _MediaWithoutValidation(Callback):
    """A run that holds no clips out still gets its audio, as often as it would have validated."""

    def __init__(self, media: Path) -> None:
        self._media = media

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any, **__: Any) -> None:
        step, config = trainer.global_step, pl_module.config.trainer
        if trainer.is_global_zero and (step % config.validate_every == 0 or step == config.max_steps):
            modes = [(layer, layer.training) for layer in pl_module.modules()]
            with torch.no_grad():
                pl_module.eval().log_media(getattr(trainer, "datamodule", None), self._media)
            for layer, mode in modes:
                layer.training = mode


class _Launched(TorchElasticEnvironment):
    """Ranks that are running, and have joined their process group already."""

    @property
    def main_address(self) -> str:
        return os.environ.get("MASTER_ADDR", "127.0.0.1")

    @property
    def main_port(self) -> int:
        return 0


class _OneEpochCheckpoints(AtomicCheckpointIO):
    """Wherever a checkpoint was saved, even at the end, the fit resumes within its one epoch."""

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: Any = None
    ) -> dict[str, Any]:
        checkpoint = super().load_checkpoint(path)
        return checkpoint | {"loops": loops_after(checkpoint["global_step"])}


@contextmanager
def _quiet() -> Iterator[None]:
    for name in ("pytorch_lightning", "lightning_fabric", "lightning_utilities"):
        logging.getLogger(name).setLevel(logging.ERROR)
    with warnings.catch_warnings(), torch.random.fork_rng(devices=[]):
        warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
        warnings.filterwarnings("ignore", "This DataLoader will create")
        yield


@contextmanager
def _cuda_mode(device_type: str, config: TrainerConfig) -> Iterator[None]:
    """Deterministic kernels, or the fastest that cuDNN finds. A CPU's are deterministic anyway."""
    if device_type != "cuda":
        yield
        return
    switches: Any = torch.utils.deterministic
    before = torch.are_deterministic_algorithms_enabled(), torch.backends.cudnn.benchmark
    fills, switches.fill_uninitialized_memory = switches.fill_uninitialized_memory, False  # none is ever read
    if config.deterministic:
        os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    torch.use_deterministic_algorithms(config.deterministic, warn_only=True)
    torch.backends.cudnn.benchmark = not config.deterministic
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(before[0])
        torch.backends.cudnn.benchmark, switches.fill_uninitialized_memory = before[1], fills
