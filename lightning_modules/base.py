"""One training step, the same for every model: seeded, accumulated, and skipped by all ranks or by none."""

import math
from contextlib import nullcontext
from typing import Any, cast

import numpy as np
import torch
from pytorch_lightning import LightningModule
from pytorch_lightning.core.optimizer import LightningOptimizer
from pytorch_lightning.strategies import DDPStrategy
from torch import nn

from datamodules.steps import Batch, Share
from lightning_modules.collectives import summed
from lightning_modules.config import OptimConfig, TrainingConfig
from lightning_modules.global_layers import GlobalDropout, use_global_layers


class StepModule(LightningModule):
    """A subclass gives the three methods below. `model` is what is exported."""

    def __init__(self, config: TrainingConfig, model: nn.Module) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.config, self.model = config, model
        use_global_layers(model)
        self._dropouts = [layer for layer in model.modules() if isinstance(layer, GlobalDropout)]

    def training_metrics(self, tensors: dict[str, torch.Tensor]) -> dict[str, torch.Tensor]:
        """One value a row for each metric. `loss` is the one minimised."""
        raise NotImplementedError

    def validation_metrics(self, example: Any) -> dict[str, float]:
        """For one item. `loss` chooses the best checkpoint."""
        raise NotImplementedError

    def description(self) -> dict[str, Any]:
        """What a loader needs in order to build the model around its weights."""
        raise NotImplementedError

    def configure_optimizers(self) -> torch.optim.Optimizer:
        optim = self.config.optim
        return torch.optim.AdamW(self.parameters(), optim.lr, weight_decay=optim.weight_decay)

    def training_step(self, batch: Batch, batch_idx: int) -> dict[str, Any]:
        """Returns the global batch's metrics, which are the same on every rank."""
        optimizer = cast(LightningOptimizer, self.optimizers())
        rate = learning_rate(self.config.optim, batch.step, self.config.trainer.max_steps)
        for group in optimizer.param_groups:
            group["lr"] = rate
        optimizer.zero_grad()
        # Batch norm learns from a bad batch in the forward pass, before anyone knows that it is bad.
        statistics = [(buffer, buffer.clone()) for buffer in self.model.buffers() if buffer.ndim < 2]

        pieces = [self._backward(batch, number, share) for number, share in enumerate(batch.shares)]
        totals = summed(torch.stack([torch.stack(list(piece.values())) for piece in pieces]).sum(0))
        metrics = dict(zip(pieces[0], (totals / self.config.data.batch_size).tolist(), strict=True))

        skipped = not math.isfinite(metrics["loss"]) or not self._gradients_are_usable()
        if skipped:
            for buffer, before in statistics:
                buffer.copy_(before)
        else:
            optimizer.step()
        return {"metrics": metrics | {"lr": rate}, "skipped": skipped}

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # Any earlier, fp16 gradients would still be scaled.
        if self.config.optim.clip_norm:
            nn.utils.clip_grad_norm_(self.parameters(), self.config.optim.clip_norm)

    def _backward(self, batch: Batch, number: int, share: Share) -> dict[str, torch.Tensor]:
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
            metrics = self.training_metrics(share.tensors)
            # DDP averages over ranks; this turns that into the mean over rows.
            weight = self.trainer.world_size / self.config.data.batch_size
            with torch.autocast(self.device.type, enabled=False):
                self.manual_backward(metrics["loss"].sum() * weight)
        return {name: values.detach().double().sum() for name, values in metrics.items()}

    def _gradients_are_usable(self) -> bool:
        """Under fp16 an overflow is routine: the loss scaler skips that update and lowers its scale."""
        if getattr(self.trainer.precision_plugin, "scaler", None) is not None:
            return True
        gradients = [parameter.grad for parameter in self.parameters() if parameter.grad is not None]
        return bool(nn.utils.get_total_norm(gradients).isfinite())


def learning_rate(config: OptimConfig, step: int, max_steps: int) -> float:
    """A function of the step alone, so a schedule has no state to restore."""
    if step <= config.warmup_steps:
        return config.lr * step / config.warmup_steps
    if config.schedule == "constant":
        return config.lr
    passed = (step - 1 - config.warmup_steps) / (max_steps - config.warmup_steps)
    return config.lr * (1 + math.cos(math.pi * passed)) / 2
