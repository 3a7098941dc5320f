"""The LightningModule that every task builds on."""

import math
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from pytorch_lightning import LightningModule
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from datamodules.loading.base import AudioDataModule
from datamodules.loading.loader import Batch, BatchInfo, MicroBatch
from lightning_modules import checkpoints
from lightning_modules.distributed import GlobalLayer, GradientAverager, all_gather, use_global_layers
from lightning_modules.logger import is_logged_step
from lightning_modules.optimisers import Schedule, build_optimizer
from timbreworks.audio.clip import Clip
from timbreworks.audio.level import WORKING_RMS, at_level_of
from timbreworks.audio.write import write_clip
from timbreworks.errors import InputError, TimbreworksError
from timbreworks.files import PathLike
from timbreworks.hardware import seeded
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.model_file import write_model
from timbreworks.trained.plugins import trusted_task

Metrics = dict[str, torch.Tensor]
_FILES_NAMED = 64
_TORCH_LOSS_SCALE = 65536.0


class TrainingModule(LightningModule):
    """The base LightningModule. A subclass writes :meth:`build_model` and :meth:`compute_losses`.

    Make one with :func:`build`. Its arguments are plain data, so ``load_from_checkpoint`` rebuilds it. Each
    step is seeded, gives the same result on any number of ranks, and is skipped by all ranks or by none.

    Attributes:
        config: The task's settings.
        model: The network, which is what the model file holds.
        classes: The dataset's classes.
        metadata: What :meth:`Task.metadata` returned.
        has_unused_parameters: Set it where each step leaves some parameters out, the same on every rank.
            Only the used gradients are then all-reduced.
    """

    has_unused_parameters = False
    config: Any

    def __init__(
        self,
        task: str = "",
        config: Mapping[str, Any] | None = None,
        metadata: Mapping[str, Any] | None = None,
        dataset: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__()
        if config is None:
            raise InputError(
                "A module needs its settings: make it with lightning_modules.build. A checkpoint of release "
                "0.1 holds none, so load its run with timbreworks.load, or continue the run by a step."
            )
        self.task_name, self.metadata, self.dataset_record = task, dict(metadata or {}), dict(dataset or {})
        self.save_hyperparameters(
            {"task": task, "config": config, "metadata": self.metadata, "dataset": self.dataset_record}
        )
        self.config, self.classes = trusted_task(task).schema.stored(config), self.metadata.get("classes", [])
        with seeded(self.config.seed):
            self.model = self.build_model()
        use_global_layers(self.model)

        self.skipped_steps = self.skipped_in_a_row = 0
        self.is_diverging = False  # the last step was skipped, and not for a routine fp16 overflow
        self.wants_to_stop = self.any_rank_wants_to_stop = False  # travels with the step's metrics
        self.step_metrics: dict[str, float] = {}  # of the last step's global batch
        self.validation_results: dict[str, list[float]] = {}  # for each item of the last validation
        self._loaded_step = 0
        self._step = _StepState()
        self._unsent: dict[str, float] = {}
        self._global_layers: list[GlobalLayer] = []
        self._running_statistics: list[tuple[list[torch.Tensor], list[torch.Tensor]]] = []
        self._averager: GradientAverager | None = None
        self._is_prepared = False

    # What a subclass gives

    def build_model(self) -> nn.Module:
        """Return the network, from ``self.config`` and ``self.classes``. It runs under the job's seed."""
        raise NotImplementedError

    def compute_losses(self, batch: Batch) -> Metrics:
        """Return a dict of metrics with one value a row. ``loss`` is minimised, and all are logged."""
        raise NotImplementedError

    def validation_metrics(self, batch: Batch) -> Metrics:
        """Like :meth:`compute_losses`, logged as ``val_NAME`` unless the name starts with ``_``."""
        return self.compute_losses(batch)

    def monitored_loss(self, metrics: Mapping[str, float]) -> float:
        """Return the number that the best checkpoint minimises, from one validation's metrics."""
        return metrics["val_loss"]

    def log_media(self, data: Any, media: Path) -> None:
        """Write audio or pictures into the folder ``media``. It runs on rank 0 after each validation."""

    def log_audio(self, sounds: Mapping[str, np.ndarray], sample_rate: int, media: Path) -> None:
        """From :meth:`log_media`, save mono arrays for the dashboard. Their keys become file names."""
        for name, samples in sounds.items():
            if np.isfinite(samples).all():  # a diverging run is reported by its loss
                clip = Clip(at_level_of(samples, WORKING_RMS, sample_rate), sample_rate)
                write_clip(media / f"step-{self.global_step:09d}" / f"{name}.wav", clip)

    def model_description(self) -> dict[str, Any]:
        """The header of the model file: all that rebuilds the network around its weights."""
        return {"kind": self.task_name, "config": self.hparams["config"], "metadata": self.metadata}

    def forward(self, *inputs: Any, **options: Any) -> Any:
        return self.model(*inputs, **options)

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Any:
        return self(batch["wave"] if isinstance(batch, Mapping) else batch)

    # Training

    def configure_optimizers(self) -> Any:
        optimizer = build_optimizer(self.config.optim, self.model.parameters())
        if self._scaler and self._scaler.get_scale() == _TORCH_LOSS_SCALE:  # a checkpoint's scale comes later
            self._scaler.load_state_dict(
                self._scaler.state_dict() | {"scale": self.config.trainer.loss_scale}
            )
        if not self._trainer:
            return optimizer
        schedule = Schedule(optimizer, self.config, self.trainer)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def training_step(self, batch: Batch, batch_idx: int) -> torch.Tensor:
        """Returns the loss of the last micro-batch. Any before it have had their backward pass."""
        info = self.begin_batch(batch)
        for number, (part, rows) in enumerate(self.micro_batches(batch, info)):
            seed = np.random.SeedSequence([self.config.seed, info.step, number]).generate_state(1)[0]
            (torch.cuda if self.device.type == "cuda" else torch.default_generator).manual_seed(int(seed))
            loss = self.accumulate(self.compute_losses(rows), "loss", part, info)
            if part is not info.micro_batches[-1]:
                self._backward_early(loss)
        return loss

    def begin_batch(self, batch: Batch) -> BatchInfo:
        """A batch of another loader than ours is taken for one of equal shares of the global batch."""
        if self._trainer and not self._is_prepared:
            self._prepare_to_train()
        if self._averager:  # as in its `no_sync`, which Lightning's accumulation enters and leaves
            vars(self.trainer.model)["require_backward_grad_sync"] = False
        if (info := batch.get("info")) is None:
            rows = next(len(value) for value in batch.values() if isinstance(value, torch.Tensor))
            part = MicroBatch(0, rows, rows * self.global_rank, rows * self._ranks)
            info = BatchInfo(self.trainer.fit_loop.total_batch_idx + 1 if self._trainer else 1, [part])
        if not self._step.batches:
            for statistics, copies in self._running_statistics:
                torch._foreach_copy_(copies, statistics)
        if info not in self._step.batches:
            self._step.batches.append(info)
        return info

    def micro_batches(self, batch: Batch, info: BatchInfo) -> Iterator[tuple[MicroBatch, Batch]]:
        for part in info.micro_batches:
            for layer in self._global_layers:
                layer.micro_batch = part
            if len(info.micro_batches) == 1:
                yield part, batch
            else:
                rows = slice(part.start, part.start + part.rows)
                yield part, {k: v[rows] if isinstance(v, torch.Tensor) else v for k, v in batch.items()}

    def accumulate(self, metrics: Metrics, loss: str, part: MicroBatch, info: BatchInfo) -> torch.Tensor:
        """Count the metrics, and weight `loss` so that averaging over ranks gives the mean over rows."""
        if loss not in metrics:
            raise InputError(f"{type(self).__name__}.compute_losses must return a dict with '{loss}' in it.")
        sums = {
            k: v.float().sum() if v.ndim == 1 else v.float().mean() * part.rows for k, v in metrics.items()
        }
        if part.is_padding:
            sums = {name: 0 * total for name, total in sums.items()}
        for name, total in sums.items():
            self._step.add(name, total.detach(), part.global_rows)
        return sums[loss] * (self._ranks / sum(each.global_rows for each in info.micro_batches))

    def optimizer_zero_grad(self, epoch: int, batch_idx: int, optimizer: torch.optim.Optimizer) -> None:
        if not self._step.has_gradients:
            optimizer.zero_grad()

    def backward(self, loss: torch.Tensor, *args: Any, **kwargs: Any) -> None:
        if not self._step.batches:  # a subclass has a training_step all of its own
            self._step.add("loss", loss.detach().float() / self._loss_scale(), self._ranks)
        self._step.has_gradients = True
        with self._averager or nullcontext():
            super().backward(loss, *args, **kwargs)

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: float | None = None, gradient_clip_algorithm: Any = None
    ) -> None:
        """Clips the gradients, or drops them if they are not finite. The Trainer's limit overrides ours."""
        if self._scaler and getattr(optimizer, "_step_supports_amp_scaling", False):
            self._scaler.unscale_(optimizer)  # Lightning does so only for the other optimisers
        parameters = [p for group in optimizer.param_groups for p in group["params"] if p.grad is not None]
        norm = nn.utils.get_total_norm([parameter.grad for parameter in parameters])
        if not self._read_step_metrics(norm):
            optimizer.zero_grad()
            for statistics, copies in self._running_statistics:  # batch norm has learnt from the bad batch
                torch._foreach_copy_(statistics, copies)
        elif gradient_clip_val and gradient_clip_algorithm == "value":
            nn.utils.clip_grad_value_(parameters, gradient_clip_val)
        elif limit := gradient_clip_val or self.config.optim.clip_norm:
            nn.utils.clip_grads_with_norm_(parameters, limit, norm)

    def optimizer_step(
        self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Any = None
    ) -> None:
        rate = optimizer.param_groups[0]["lr"]
        super().optimizer_step(epoch, batch_idx, optimizer, optimizer_closure)
        batches, self._step = self._step.batches, _StepState()
        self.step_metrics |= {"lr": rate, "skipped_steps": self.skipped_steps}
        if batches:
            seconds = time.perf_counter() - batches[0].requested_at
            rows = sum(part.global_rows for info in batches for part in info.micro_batches)
            self.step_metrics["clips_per_second"] = round(rows / seconds, 2)
            self.step_metrics["data_wait_share"] = round(sum(b.wait_seconds for b in batches) / seconds, 4)
        self._log_step()
        if self.is_diverging and self.skipped_in_a_row >= self.config.trainer.max_skipped_steps:
            raise self.divergence_error()

    def divergence_error(self, what: str = "") -> TimbreworksError:
        what = what or f"The loss or its gradient was not finite {self.skipped_in_a_row} steps in a row"
        data, step = self._data, self.trainer.fit_loop.total_batch_idx + 1
        files = (
            sorted({item.source for item in data.items_at(step)}) if isinstance(data, AudioDataModule) else []
        )
        more = f" and {len(files) - _FILES_NAMED} more" if len(files) > _FILES_NAMED else ""
        remedy = "Lower optim.lr" + (
            " or trainer.loss_scale, or set trainer.precision=fp32" * bool(self._scaler)
        )
        check = f", or check the files in that batch: {', '.join(files[:_FILES_NAMED])}{more}" * bool(files)
        return TimbreworksError(f"{what}, at step {step}. Earlier checkpoints are kept. {remedy}{check}.")

    def configure_model(self) -> None:
        """Lightning calls it before every fit. Subclasses seldom override it, unlike the `on_` hooks."""
        self._step, self._averager, self._is_prepared = _StepState(), None, False

    def _prepare_to_train(self) -> None:
        """At a fit's first batch, when DDP and the device are set up."""
        self._is_prepared = True
        self._global_layers = [layer for layer in self.model.modules() if isinstance(layer, GlobalLayer)]
        by_type = defaultdict(list)
        for layer in self.model.modules():
            for buffer in layer.buffers() if getattr(layer, "track_running_stats", False) else ():
                by_type[buffer.dtype].append(buffer)
        self._running_statistics = [(found, [b.clone() for b in found]) for found in by_type.values()]
        if self.has_unused_parameters and isinstance(self.trainer.model, DistributedDataParallel):
            self._averager = GradientAverager(self.model.parameters())

    def _backward_early(self, loss: torch.Tensor) -> None:
        """DDP expects no gradient until `training_step` returns, so nothing is sent."""
        if not self._step.has_gradients:
            self.zero_grad()
        self._step.has_gradients = True
        with torch.autocast(self.device.type, enabled=False):
            loss = loss / self.trainer.accumulate_grad_batches
            self.trainer.precision_plugin.pre_backward(loss, self).backward()

    def _read_step_metrics(self, gradient_norm: torch.Tensor) -> bool:
        """Whether the update may be applied. This is the step's one wait for the device."""
        totals, rows = self._step.totals, self._step.rows
        values = [*totals.values(), gradient_norm.to(self.device), *[self._loss_scale()] * bool(self._scaler)]
        if self._ranks > 1:
            values.append(torch.full((), float(self.wants_to_stop), device=self.device))
        packed = torch.stack(values)
        if self._ranks > 1:
            dist.all_reduce(packed)
        read = iter(packed.tolist())
        metrics = {name: next(read) / rows[name] for name in totals}
        self.step_metrics, norm = {"loss": metrics["loss"]} | metrics, next(read)
        if self._scaler:
            self.step_metrics["loss_scale"] = next(read) / self._ranks
        self.any_rank_wants_to_stop = bool(next(read, self.wants_to_stop))

        is_finite = math.isfinite(metrics["loss"]) and math.isfinite(norm)
        is_overflow = math.isfinite(metrics["loss"]) and self.step_metrics.get("loss_scale", 0) > 1
        self.is_diverging = not is_finite and not is_overflow
        self.skipped_steps += not is_finite
        self.skipped_in_a_row = 0 if is_finite else self.skipped_in_a_row + 1
        return is_finite

    def _log_step(self) -> None:
        """`self.log` takes nearly a millisecond, and repeats a name's last value at every later step.

        So only `loss` goes through it. The rest reach loggers and callbacks as LearningRateMonitor's do.
        """
        values = torch.tensor(list(self.step_metrics.values()), dtype=torch.float64)  # on the CPU, to be read
        on_cpu = dict(zip(self.step_metrics, values.unbind(), strict=True))
        self.log("loss", on_cpu["loss"], prog_bar=True, batch_size=1)
        self.trainer.callback_metrics.update(on_cpu)
        self._unsent |= {name: value for name, value in self.step_metrics.items() if name != "loss"}
        if is_logged_step(self.trainer, self.global_step + 1):
            for logger in self.loggers:
                logger.log_metrics(self._unsent, self.global_step)
            self._unsent = {}

    def _loss_scale(self) -> torch.Tensor:
        one = torch.ones((), device=self.device)
        return self._scaler.scale(one) if self._scaler else one  # `get_scale` would wait for the device

    @property
    def _scaler(self) -> Any:
        scaler = getattr(self.trainer.precision_plugin, "scaler", None) if self._trainer else None
        return scaler if scaler and scaler.is_enabled() else None

    @property
    def _data(self) -> Any:
        return getattr(self._trainer, "datamodule", None)

    @property
    def _ranks(self) -> int:
        return self.trainer.world_size if self._trainer else 1

    # Validation and testing

    def on_validation_model_eval(self) -> None:
        self.validation_results = {}
        super().on_validation_model_eval()

    def on_test_model_eval(self) -> None:
        self.validation_results = {}
        super().on_test_model_eval()

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        for name, values in (self.validation_metrics(batch) if batch else {}).items():
            per_item = values.flatten(1).mean(1) if values.ndim > 1 else values
            per_item = per_item if values.ndim else values.expand(len(batch.get("source", [None])))
            self.validation_results.setdefault(name, []).extend(per_item.float().tolist())

    def test_step(self, batch: Batch, batch_idx: int) -> None:
        self.validation_step(batch, batch_idx)

    def on_validation_epoch_end(self) -> None:
        self._log_means("val_")

    def on_test_epoch_end(self) -> None:
        self._log_means("test_")

    def mean_metrics(self, prefix: str = "val_") -> dict[str, float]:
        """Each metric's mean over the items that have it. An exact sum does not depend on their order."""
        results = {k: v for k, v in sorted(self.validation_results.items()) if not k.startswith("_")}
        means = {k: math.fsum(v) / len(v) if np.isfinite(v).all() else math.nan for k, v in results.items()}
        means |= {"items": len(results["loss"])} if "loss" in results else {}
        return {prefix + name: value for name, value in means.items()}

    def _log_means(self, prefix: str) -> None:
        of_each_rank, self.validation_results = all_gather(self.validation_results, self._ranks), {}
        for results in of_each_rank:
            for name, values in results.items():
                self.validation_results.setdefault(name, []).extend(values)
        for name, value in self.mean_metrics(prefix).items():
            mean = torch.tensor(value, dtype=torch.float64, device=self.device)
            # Every rank has the same mean, which a maximum leaves exact.
            self.log(name, mean, prog_bar=name == "val_loss", reduce_fx="max", sync_dist=True)

    # Saving

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint |= {"format_version": checkpoints.FORMAT_VERSION, "skipped_steps": self.skipped_steps}
        if isinstance(data := self._data, AudioDataModule):
            checkpoint[checkpoints.DATA_POSITION] = data.position()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoints.upgrade(checkpoint, Path("The checkpoint"))
        self.skipped_steps, self._loaded_step = checkpoint.get("skipped_steps", 0), checkpoint["global_step"]
        if isinstance(data := self._data, AudioDataModule) and checkpoints.DATA_POSITION in checkpoint:
            data.seek(**checkpoint[checkpoints.DATA_POSITION])

    def export(self, path: Path, weights: Mapping[str, torch.Tensor] | None = None) -> None:
        """Write a model file, of the present weights or of others for `model`."""
        description = self.model_description()
        write_model(path, description.pop("kind"), description, weights or self.model.state_dict())

    def save(self, folder: PathLike) -> None:
        """Write a finished run folder, for :func:`timbreworks.load` and the commands. Only rank 0 writes."""
        if self.global_rank:
            return
        run, step, data = RunFolder(folder), self.global_step or self._loaded_step, self.dataset_record
        with (
            run.claimed(self.task_name, self.config),
            run.running(self.config, data.get("fingerprint", ""), dataset=data.get("location", "")),
        ):
            self.export(run.model_file)
            # With no checkpoint to continue from, it must not look like a run that has steps left.
            result = {"step": step, "exported_step": step, "stopped_early": True, "best_step": None}
            run.update(result=result | {"skipped_steps": self.skipped_steps}, planned_steps=step)


class _StepState:
    """What has accumulated since the last optimiser step."""

    def __init__(self) -> None:
        self.batches: list[BatchInfo] = []
        self.totals: dict[str, torch.Tensor] = {}  # over this rank's rows
        self.rows: dict[str, int] = defaultdict(int)  # over all ranks
        self.has_gradients = False

    def add(self, name: str, total: torch.Tensor, global_rows: int) -> None:
        self.totals[name] = self.totals[name] + total if name in self.totals else total
        self.rows[name] += global_rows
