"""The translator as a LightningModule: equations 1 and 2 of Mor and others (2018)."""

from dataclasses import asdict
from typing import Any, cast

import numpy as np
import torch
import torch.nn.functional as F

from datamodules.loading.steps import Batch
from datamodules.loading.translator import TranslatorDataModule
from lightning_modules.base import StepModule, Tensors, Update
from lightning_modules.optimisers import optimizer_for
from lightning_modules.translator.pitch_guide import PitchGuide
from lightning_modules.translator.task import NATS_FOR_PITCH, TranslatorConfig
from timbreworks.audio import mu_law
from timbreworks.audio.clip import Clip
from timbreworks.files import safe_name
from timbreworks.generation.sampling import SamplingConfig, generate
from timbreworks.hardware import seeded
from timbreworks.metrics.scores import pitch_score
from timbreworks.models.wavenet import DomainClassifier, TranslatorNetwork, surprise

_EXAMPLE_DOMAINS = 4


class TranslatorModule(StepModule):
    """The first `old_domains` come from a trained run. With any, only the other decoders learn."""

    has_idle_parts = True
    model: TranslatorNetwork
    config: TranslatorConfig

    def __init__(
        self, config: TranslatorConfig, model: TranslatorNetwork, domains: list[str], old_domains: int
    ) -> None:
        super().__init__(config, model)
        self._domains = domains
        if old_domains:
            model.encoder.requires_grad_(False)
            model.decoders[:old_domains].requires_grad_(False)
        with seeded(config.seed + 1):
            confusion = DomainClassifier(config.model.latents, config.confusion.channels, len(domains))
        self.confusion = confusion if config.confusion.weight and not old_domains else None
        self.guide = PitchGuide(config.model) if config.guide_weight and not old_domains else None

    def configure_optimizers(self) -> Any:
        groups = [self.model.parameters(), *([self.confusion.parameters()] if self.confusion else [])]
        return [optimizer_for(self.config.optim, parameters) for parameters in groups]

    def update(self, batch: Batch) -> Update:
        """The confusion network learns first, and the autoencoder then meets it as it has become.

        The encoder does not change between the two, so one pass of it serves both. Only with accumulation
        does it run again, since keeping every piece's activations would undo the saving.
        """
        optimizers = self.each_optimizer()
        found: dict[str, float] = {}
        skipped = False
        if self.confusion:
            with torch.set_grad_enabled(len(batch.shares) == 1):
                for share in batch.shares:
                    share.tensors["latents"] = self._latents(share.tensors)
            found, skipped = self.descend(optimizers[1], batch, self._confusion_metrics)
        metrics, also_skipped = self.descend(optimizers[0], batch, self.training_metrics)
        domain = self._domains[int(batch.shares[0].tensors["domain"][0])]
        metrics[f"loss/{domain}"] = metrics.pop("surprise")
        return metrics | found, skipped or also_skipped

    def training_metrics(self, tensors: Tensors) -> Tensors:
        latents = tensors.pop("latents", None)
        if latents is None or not latents.requires_grad:
            latents = self._latents(tensors)
        codes, decoder = mu_law.to_codes(tensors["wave"]), self.model.decoder(int(tensors["domain"][0]))
        past = mu_law.to_codes(tensors["past"])
        logits = decoder(past, latents + tensors["latent_noise"], self.config.recompute)
        metrics = dict.fromkeys(("loss", "surprise"), surprise(logits, codes).mean(1))
        if self.confusion:
            told_apart = F.cross_entropy(self.confusion(latents), tensors["domain"], reduction="none")
            metrics["loss"] = metrics["loss"] - self.config.confusion.weight * told_apart
        if self.guide:
            metrics["guide_loss"] = self.guide(latents, tensors["wave"])
            metrics["loss"] = metrics["loss"] + self.config.guide_weight * metrics["guide_loss"]
        return metrics

    def validation_metrics(self, example: tuple[np.ndarray, int]) -> dict[str, float]:
        samples, domain = example
        loss = self.model.surprise_at(samples, domain)
        metrics = {"loss": loss, f"loss/{self._domains[domain]}": loss}
        if self.config.validate_pitch:
            # Into its own domain only where that is new to a frozen encoder: no other decoder is learning.
            target = domain if self.config.add_to else self._after(domain)
            content, result = Clip(samples, self.config.model.sample_rate), self._translated(samples, target)
            metrics["pitch"] = pitch_score(content, result)
        return metrics

    def badness(self, validation: dict[str, float]) -> float:
        """A decoder's likelihood goes on rising while it learns to do without its latents."""
        return validation["val_loss"] - NATS_FOR_PITCH * validation.get("val_pitch", 0)

    def audio_examples(self, data: TranslatorDataModule) -> dict[str, Clip]:
        firsts = {item.label: item for item in reversed(data.parts.validation or data.parts.train)}
        model, clips = self.config.model, {}
        for item in list(firsts.values())[-_EXAMPLE_DOMAINS:]:
            samples, domain = data.validation_example(item)
            samples, name = samples[: model.whole_frames(1.0)], f"{domain}-{safe_name(self._domains[domain])}"
            clips[name] = Clip(samples, model.sample_rate)
            target = self._after(domain)
            if self.config.add_to:
                clips[f"{name}-again"] = self._translated(samples, domain)
            else:
                clips[f"{name}-to-{safe_name(self._domains[target])}"] = self._translated(samples, target)
        return clips

    def description(self) -> dict[str, Any]:
        return {"model": asdict(self.model.config), "domains": self._domains}

    def _latents(self, tensors: Tensors) -> torch.Tensor:
        values = mu_law.to_values(mu_law.to_codes(tensors["heard"]))
        return self.model.encoder(values, self.config.recompute)

    def _confusion_metrics(self, tensors: Tensors) -> Tensors:
        logits = cast(DomainClassifier, self.confusion)(tensors["latents"].detach())
        return {
            "confusion_loss": F.cross_entropy(logits, tensors["domain"], reduction="none"),
            "confusion_accuracy": (logits.argmax(1) == tensors["domain"]).float(),
        }

    def _after(self, domain: int) -> int:
        return (domain + 1) % len(self._domains)

    def _translated(self, samples: np.ndarray, domain: int) -> Clip:
        rate = self.config.model.sample_rate
        made = generate(self.model.decoder(domain), self.model.latents_of(samples), rate, SamplingConfig())
        return Clip(made, rate)
