"""The translator as a LightningModule: equations 1 and 2 of Mor and others (2018)."""

from contextlib import nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import nn

from datamodules.loading.loader import Batch
from datamodules.loading.translator import TranslatorDataModule
from lightning_modules.base import Metrics, TrainingModule
from lightning_modules.distributed import GradientAverager
from lightning_modules.optimisers import build_optimizer
from lightning_modules.translator.objectives import objective_for
from lightning_modules.translator.task import NATS_FOR_PITCH
from timbreworks.audio.clip import Clip
from timbreworks.files import safe_name
from timbreworks.generation.sampling import SamplingConfig
from timbreworks.generation.translation import Network, build_network, decoded, encoded
from timbreworks.hardware import seeded
from timbreworks.metrics.scores import pitch_score
from timbreworks.models.parallel_wavenet import ParallelNetwork, VoiceClassifier
from timbreworks.models.wavenet import DomainClassifier
from timbreworks.trained.translator import KIND, terms_in

_EXAMPLE_DOMAINS = 6


class TranslatorModule(TrainingModule):
    """The translator. Its ``classes`` are the domains. With ``add_to``, all but the new decoders is frozen.

    The Trainer's optimiser is the autoencoder's. The confusion network has one of its own, which
    ``training_step`` runs, so Lightning's clipping, accumulation and step count work as for any module.

    Attributes:
        target_domain: What ``predict`` translates to. By default, each clip goes to the next domain.
    """

    has_unused_parameters = True  # the other domains' decoders
    model: Network

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        config, frozen = self.config, self.metadata["frozen_domains"]
        if frozen:
            self.model.encoder.requires_grad_(False)
            self.model.decoders[:frozen].requires_grad_(False)
        classifier = VoiceClassifier if config.model.is_parallel else DomainClassifier
        with seeded(config.seed + 1):
            confusion = classifier(config.model.latents, config.confusion.channels, len(self.classes))
        self.confusion = confusion if config.confusion.weight and not frozen else None
        self.objective = objective_for(config)
        self.target_domain: str | None = None
        self._confusion_optimizer: torch.optim.Optimizer | None = None
        self._confusion_averager: GradientAverager | None = None
        self._confusion_state: dict[str, Any] | None = None
        self.device_bytes: float | None = None  # that `recompute=null` fits; by default the device's

    def build_model(self) -> Network:
        return build_network(self.config.model, len(self.classes))

    def forward(self, waves: torch.Tensor, domain: int = 0) -> torch.Tensor:
        """For waves (batch, samples) in whole frames: teacher-forced logits (batch, samples, 256).

        The parallel design has no logits, and gives its waves.
        """
        if isinstance(self.model, ParallelNetwork):
            return self._each_translated(waves, domain).to(waves.device)
        return self.model(self.model.codec.to_codes(waves), domain)

    def training_step(self, batch: Batch, batch_idx: int) -> torch.Tensor:
        """The confusion network learns first, and the autoencoder then meets it as it has become."""
        if self.confusion and self._trainer:
            batch = batch | self._train_confusion(self.confusion, batch)
        return super().training_step(batch, batch_idx)

    def compute_losses(self, batch: Batch) -> Metrics:
        latents, domain = batch["latents"] if "latents" in batch else self._latents(batch), batch["domain"]
        loss, aids, metrics = self.objective.losses(self.model, batch, latents, self.device_bytes)
        metrics = {f"loss/{self.classes[domain]}": loss} | metrics
        if self.confusion:
            loss = loss + self.config.confusion.weight * self.confusion(latents).log_softmax(1)[:, domain]
        return {"loss": loss + aids} | metrics

    def validation_metrics(self, batch: Batch) -> Metrics:
        waves, domain = batch["wave"], batch["domain"]
        loss = self.objective.validation_loss(self.model, batch)
        metrics = {"loss": loss, f"loss/{self.classes[domain]}": loss}
        if self.config.validate_pitch:
            # Into its own domain only where that is new to a frozen encoder: no other decoder is learning.
            target, rate = domain if self.config.add_to else self._next(domain), self.config.model.sample_rate
            scores = [
                pitch_score(Clip(wave, rate), self._translated(wave, target)) for wave in waves.cpu().numpy()
            ]
            metrics["pitch"] = torch.tensor(scores)
        return metrics

    def predict_step(self, batch: Batch, batch_idx: int = 0, dataloader_idx: int = 0) -> torch.Tensor:
        """The waves (batch, samples) in `target_domain`."""
        target = self.classes.index(self.target_domain) if self.target_domain else self._next(batch["domain"])
        return self._each_translated(batch["wave"], target)

    def monitored_loss(self, metrics: Any) -> float:
        """A decoder's likelihood keeps rising while it learns to do without its latents."""
        return metrics["val_loss"] - NATS_FOR_PITCH * metrics.get("val_pitch", 0)

    def log_media(self, data: TranslatorDataModule | None, media: Path) -> None:
        if not data:
            return
        firsts = {item.label: item for item in reversed(data.splits.validation or data.splits.train)}
        model, clips = self.config.model, {}
        for item in list(firsts.values())[-_EXAMPLE_DOMAINS:]:
            example = data.validation_example(item)
            seconds, domain = 2.0 if model.is_parallel else 1.0, example["domain"]
            name = f"{domain}-{safe_name(self.classes[domain])}"
            clips[name] = example["wave"][: model.whole_frames(seconds)]
            targets = {domain if self.config.add_to else self._next(domain)}
            if (
                model.is_parallel
            ):  # sampling a whole grid at the paper's size would hold the ranks up for minutes
                targets.update(range(len(self.classes))[:_EXAMPLE_DOMAINS])
            with torch.autocast(self.device.type, enabled=False):
                latents = encoded(self.model, clips[name])
                for target in targets:
                    made = decoded(self.model, latents, target, SamplingConfig())
                    clips[f"{name}-to-{safe_name(self.classes[target])}"] = made
        self.log_audio(clips, model.sample_rate, media)

    def model_description(self) -> dict[str, Any]:
        if type(self).build_model is not TranslatorModule.build_model:
            return super().model_description()
        return {"kind": KIND, "model": asdict(self.model.config), "domains": self.classes} | terms_in(
            self.metadata
        )

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: float | None = None, gradient_clip_algorithm: Any = None
    ) -> None:
        if not gradient_clip_val and self.config.optim.clip_value:
            gradient_clip_val, gradient_clip_algorithm = self.config.optim.clip_value, "value"
        super().configure_gradient_clipping(optimizer, gradient_clip_val, gradient_clip_algorithm)

    def configure_model(self) -> None:
        super().configure_model()
        self._confusion_optimizer = self._confusion_state = None

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        state = self._confusion_optimizer.state_dict() if self._confusion_optimizer else self._confusion_state
        if state and "optimizer_states" in checkpoint:
            checkpoint["optimizer_states"].append(state)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self._confusion_state = next(iter(checkpoint.get("optimizer_states", [])[1:]), None)

    def _train_confusion(self, network: nn.Module, batch: Batch) -> Batch:
        """One step, in float32. Returns the latents, since the encoder does not change before its own step.

        With micro-batches it returns none: keeping the activations of all would undo their saving.
        """
        if not (optimizer := self._confusion_optimizer):
            optimizer = self._confusion_optimizer = build_optimizer(self.config.optim, network.parameters())
            is_distributed = self.trainer.world_size > 1
            self._confusion_averager = GradientAverager(network.parameters()) if is_distributed else None
            if self._confusion_state:
                optimizer.load_state_dict(self._confusion_state)
        if self.config.confusion.scheduled:
            optimizer.param_groups[0]["lr"] = self.trainer.optimizers[0].param_groups[0]["lr"]
        info, domain, losses = self.begin_batch(batch), batch["domain"], []
        for part, rows in self.micro_batches(batch, info):
            with torch.set_grad_enabled(len(info.micro_batches) == 1):
                latents = self._latents(rows)
            with torch.autocast(self.device.type, enabled=False):
                logits = network(latents.detach().float())
            metrics = {"confusion_loss": -F.log_softmax(logits, 1)[:, domain]}
            metrics["confusion_accuracy"] = logits.argmax(1) == domain
            losses.append(self.accumulate(metrics, "confusion_loss", part, info))

        optimizer.zero_grad()
        with (
            torch.autocast(self.device.type, enabled=False),
            self._confusion_averager or nullcontext(),
        ):
            torch.autograd.backward(losses)
        if self.config.optim.clip_value:
            nn.utils.clip_grad_value_(network.parameters(), self.config.optim.clip_value)
        elif self.config.optim.clip_norm:
            nn.utils.clip_grad_norm_(network.parameters(), self.config.optim.clip_norm)
        for parameter in network.parameters():  # finding out whether they are finite would stall the device
            if parameter.grad is not None:
                parameter.grad.nan_to_num_(0, 0, 0)
        optimizer.step()
        return {"latents": latents} if len(info.micro_batches) == 1 else {}

    def _latents(self, batch: Batch) -> torch.Tensor:
        return self.objective.latents(self.model, batch, self.device_bytes)

    def _next(self, domain: int) -> int:
        return (domain + 1) % len(self.classes)

    def _translated(self, samples: np.ndarray, domain: int) -> Clip:
        with torch.autocast(self.device.type, enabled=False):
            made = decoded(self.model, encoded(self.model, samples), domain, SamplingConfig())
        return Clip(made, self.config.model.sample_rate)

    def _each_translated(self, waves: torch.Tensor, domain: int) -> torch.Tensor:
        made = [self._translated(wave, domain).samples for wave in waves.detach().cpu().numpy()]
        return torch.from_numpy(np.stack(made))
