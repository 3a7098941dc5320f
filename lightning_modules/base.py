"""One training step, the same for every model: seeded, accumulated, and skipped by all ranks or by none."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from pytorch_lightning import LightningModule
from pytorch_lightning.core.optimizer import LightningOptimizer
from pytorch_lightning.strategies import DDPStrategy
from torch import nn

from datamodules.loading.steps import Batch
from lightning_modules.collectives import average_in_place, summed
from lightning_modules.config import TrainingConfig
from lightning_modules.global_layers import GlobalDropout, use_global_layers
from lightning_modules.optimisers import learning_rate, optimizer_for
from timbreworks.audio.clip import Clip

Tensors = dict[str, torch.Tensor]
# The global batch's metrics, which are the same on every rank, and whether the update was skipped.
Update = tuple[dict[str, float], bool]


class StepModule(LightningModule):
    """A subclass gives the first three methods, and may replace the next four. `model` is exported."""

    # DDP's wrapper sends every gradient at every step. A model with idle parts does without it.
    has_idle_parts = False

    def __init__(self, config: TrainingConfig, model: nn.Module) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.config, self.model = config, model
        use_global_layers(model)
        self._dropouts = [layer for layer in model.modules() if isinstance(layer, GlobalDropout)]

    def training_metrics(self, tensors: Tensors) -> Tensors:
        """One value a row for each metric. The first, `loss`, is the one minimised."""
        raise NotImplementedError

    def validation_metrics(self, example: Any) -> dict[str, float]:
        """For one item, with `loss` among them. A name that starts with `_` is only for `keep_validation`."""
        raise NotImplementedError

    def description(self) -> dict[str, Any]:
        """What a loader needs in order to build the model around its weights."""
        raise NotImplementedError

    def audio_examples(self, data: Any) -> dict[str, Clip]:
        """Sounds to keep at each validation, by a name that is safe for a file. Only rank 0 is asked."""
        return {}

    def keep_validation(self, rows: list[dict[str, float]], step: int, media: Path) -> None:
        """Write what the means of the items' metrics do not show. Only rank 0 is asked."""

    def badness(self, validation: dict[str, float]) -> float:
        """The best checkpoint has the lowest."""
        return validation["val_loss"]

    def update(self, batch: Batch) -> Update:
        return self.descend(self.each_optimizer()[0], batch, self.training_metrics)

    def configure_optimizers(self) -> Any:
        return optimizer_for(self.config.optim, self.parameters())

    def training_step(self, batch: Batch, batch_idx: int) -> dict[str, Any]:
        rate = learning_rate(self.config.optim, batch.step, self.config.trainer.max_steps)
        for optimizer in self.trainer.optimizers:
            for group in optimizer.param_groups:
                group["lr"] = rate
        metrics, skipped = self.update(batch)
        return {"metrics": metrics | {"lr": rate}, "skipped": skipped}

    def each_optimizer(self) -> list[LightningOptimizer]:
        optimizers = self.optimizers()
        return cast(list[LightningOptimizer], optimizers if isinstance(optimizers, list) else [optimizers])

    def descend(
        self, optimizer: LightningOptimizer, batch: Batch, measure: Callable[[Tensors], Tensors]
    ) -> Update:
        """One step of one optimiser, down the first of the metrics that `measure` gives."""
        optimizer.zero_grad()
        # Batch norm learns from a bad batch in the forward pass, before anyone knows that it is bad.
        statistics = [(buffer, buffer.clone()) for buffer in self.model.buffers() if buffer.ndim < 2]

        pieces = [self._backward(batch, number, measure) for number in range(len(batch.shares))]
        totals = torch.stack([torch.stack(list(piece.values())) for piece in pieces]).sum(0)
        gradients = [parameter.grad for parameter in _parameters_of(optimizer) if parameter.grad is not None]
        if self.has_idle_parts:  # one message for both: at a small size, each costs more than its bytes do
            totals = totals.float() * self.trainer.world_size
            average_in_place([totals, *gradients])
        else:
            totals = summed(totals)
        means = (totals / self.config.data.batch_size).tolist()

        skipped = not math.isfinite(means[0]) or not self._are_usable(gradients)
        if skipped:
            for buffer, before in statistics:
                buffer.copy_(before)
        else:
            optimizer.step()
        return dict(zip(pieces[0], means, strict=True)), skipped

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # Any earlier, fp16 gradients would still be scaled.
        if self.config.optim.clip_norm:
            nn.utils.clip_grad_norm_(_parameters_of(optimizer), self.config.optim.clip_norm)

    def _backward(self, batch: Batch, number: int, measure: Callable[[Tensors], Tensors]) -> Tensors:
        share = batch.shares[number]
        seed = np.random.SeedSequence([self.config.seed, batch.step, number]).generate_state(1)[0]
        (torch.cuda if self.device.type == "cuda" else torch.default_generator).manual_seed(int(seed))
        for dropout in self._dropouts:
            dropout.first_row, dropout.all_rows = share.first_row, share.piece_rows
        strategy, is_last = self.trainer.strategy, number == len(batch.shares) - 1
        with (
            strategy.block_backward_sync()
            if isinstance(strategy, DDPStrategy) and not is_last
            else nullcontext()
        ):
            metrics = measure(share.tensors)
            # Gradients are averaged over ranks; this turns that into the mean over rows.
            weight = self.trainer.world_size / self.config.data.batch_size
            with torch.autocast(self.device.type, enabled=False):
                self.manual_backward(next(iter(metrics.values())).sum() * weight)
        return {name: values.detach().double().sum() for name, values in metrics.items()}

    def _are_usable(self, gradients: list[torch.Tensor]) -> bool:
        """Under fp16 an overflow is routine: the loss scaler skips that update and lowers its scale."""
        if getattr(self.trainer.precision_plugin, "scaler", None) is not None:
            return True
        return bool(nn.utils.get_total_norm(gradients).isfinite())


def _parameters_of(optimizer: torch.optim.Optimizer | LightningOptimizer) -> list[nn.Parameter]:
    return [parameter for group in optimizer.param_groups for parameter in group["params"]]
