"""One rank's training: the Trainer for its place in the job, from the latest checkpoint to the model file."""

import logging
import os
import signal
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import LambdaCallback
from pytorch_lightning.plugins import CheckpointIO, MixedPrecision
from pytorch_lightning.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from pytorch_lightning.strategies import DDPStrategy

from datamodules.storage.dataset import Dataset
from lightning_modules.base import StepModule
from lightning_modules.checkpoints import checkpoint_path, read_checkpoint, saved_steps, write_checkpoint
from lightning_modules.recorder import Finished, Recorder
from lightning_modules.tasks import task_named
from timbreworks.hardware import keep_freed_memory
from timbreworks.progress import Progress, log
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.model_file import write_model
from timbreworks.signals import StopRequest


def fit(
    run: RunFolder,
    dataset: str,
    device_type: str,
    stop: StopRequest,
    goes_on: Callable[[dict[str, Any]], bool] = lambda row: True,
) -> None:
    """Rank 0 asks `goes_on` about each step's metrics. Where it says no, the job saves and stops."""
    kind = run.record()["kind"]
    task = task_named(kind)
    config = task.schema.resolve(config_file=run.config_file)
    keep_freed_memory(sparingly=kind == "translator")  # the one with dozens of layers
    step, max_steps = max(saved_steps(run.checkpoints), default=0), config.trainer.max_steps
    module, data = task.build(config, Dataset(dataset), step == 0)
    # Never empty, or Lightning would not start: the last step may still owe its validation.
    data.steps = range(step + 1, max(max_steps, step + 1) + 1)
    with _quiet_and_repeatable(device_type), Progress("Training", max_steps, step) as progress:
        recorder = Recorder(
            run, module, data, stop, progress, lambda row: None if goes_on(row) else stop.note(signal.SIGTERM)
        )
        # Lightning installs its own handlers as a fit starts, so ours go back in after.
        callbacks = [LambdaCallback(on_train_start=lambda *_: stop.listen()), recorder]
        trainer = _trainer(module, device_type, callbacks, run.path)
        with suppress(Finished):
            trainer.fit(
                module, datamodule=data, ckpt_path=checkpoint_path(run.checkpoints, step) if step else None
            )
    if trainer.is_global_zero:
        _export(run, kind, module, recorder)


def _trainer(module: StepModule, device_type: str, callbacks: list[Any], folder: Path) -> Trainer:
    config = module.config.trainer
    # Naming the environment keeps Lightning from taking over requeueing under Slurm.
    plugins: list[Any] = [_WholeCheckpoints(), _Launched() if config.ranks > 1 else LightningEnvironment()]
    if config.precision == "fp16" or (config.precision == "auto" and device_type == "cuda"):
        # Spelt out, since on a CPU "16-mixed" would silently become bf16, which a V100 lacks.
        plugins.append(MixedPrecision("16-mixed", device_type, torch.amp.GradScaler(device_type)))
    # Looking for unused parameters also keeps DDP from regrouping gradients after a fit's first step.
    # With three ranks or more, that would change the order of sums between a resumed run and an unbroken one.
    ddp = (_Unwrapped if module.has_idle_parts else DDPStrategy)(
        find_unused_parameters=True, broadcast_buffers=False
    )
    return Trainer(
        accelerator=device_type,
        devices=config.devices,
        num_nodes=config.nodes,
        strategy=ddp if config.ranks > 1 else "auto",
        plugins=plugins,
        callbacks=callbacks,
        default_root_dir=folder,
        max_epochs=1,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        use_distributed_sampler=False,
    )


def _export(run: RunFolder, kind: str, module: StepModule, recorder: Recorder) -> None:
    standing, step = recorder.standing, recorder.standing.step
    if module.config.trainer.export == "best" and standing.best_step:
        step = standing.best_step
        module.load_state_dict(read_checkpoint(checkpoint_path(run.checkpoints, step))["state_dict"])
    if recorder.ran_out_of_patience:
        log.info(
            "Stopped early at step %d: the best validation loss was at %s.", standing.step, standing.best_step
        )
    write_model(run.model_file, kind, module.description(), module.model.state_dict())
    summary = {"step": standing.step, "exported_step": step, "stopped_early": recorder.ran_out_of_patience}
    run.update(result=summary | {"best_step": standing.best_step, "skipped_steps": standing.skipped_steps})


class _Unwrapped(DDPStrategy):
    """DDP for a module that averages its own gradients. The seed makes its first weights agree."""

    def configure_ddp(self) -> None:
        pass


class _Launched(TorchElasticEnvironment):
    """Ranks that our launcher has started, and that have met already."""

    @property
    def main_address(self) -> str:
        return os.environ.get("MASTER_ADDR", "127.0.0.1")

    @property
    def main_port(self) -> int:
        return 0


class _WholeCheckpoints(CheckpointIO):
    """Lightning's own save goes through a copy from another file system, which a kill can cut short."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        write_checkpoint(Path(path), checkpoint)

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: Any = None
    ) -> dict[str, Any]:
        return read_checkpoint(Path(path))

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


@contextmanager
def _quiet_and_repeatable(device_type: str) -> Iterator[None]:
    for name in ("pytorch_lightning", "lightning_fabric", "lightning_utilities"):
        logging.getLogger(name).setLevel(logging.ERROR)
    if device_type == "cuda":
        os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
        torch.use_deterministic_algorithms(True, warn_only=True)
    with warnings.catch_warnings(), torch.random.fork_rng(devices=[]):
        warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
        yield
