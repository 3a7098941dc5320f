"""What each design of network is trained to do: the first term of equation 1 of Mor and others (2018)."""

import functools
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import nn

from datamodules.loading.loader import Batch
from lightning_modules.translator.pitch_guide import PitchGuide
from lightning_modules.translator.spectral_loss import SpectralLoss
from timbreworks.hardware import usable_memory
from timbreworks.models.parallel_wavenet import EXCITATION_CHANNELS, ParallelNetwork
from timbreworks.models.wavenet import TranslatorNetwork, negative_log_likelihood

Losses = tuple[
    torch.Tensor, torch.Tensor | float, dict[str, torch.Tensor]
]  # the decoder's, the aids', to log
_QUANTILE_WEIGHT = 0.1  # it has weights of its own, and only must not rule the gradient's norm
_ACTIVATION_SHARE = 0.6  # of a device's memory. The rest is for weights, workspaces and fragmentation


class SpectralObjective(nn.Module):
    """For the parallel design."""

    def __init__(self, config: Any) -> None:
        super().__init__()
        self.distance, self._penalty = SpectralLoss(config.model), config.latent_penalty

    def latents(self, model: ParallelNetwork, batch: Batch, device_bytes: float | None) -> torch.Tensor:
        return model.encoder(batch["augmented"], batch["voices"])

    def losses(
        self, model: ParallelNetwork, batch: Batch, latents: torch.Tensor, device_bytes: float | None
    ) -> Losses:
        decoder = model.decoder(batch["domain"])
        controls = decoder(latents + F.pad(batch["latent_noise"], (EXCITATION_CHANNELS, 0)))
        # Under noise, a latent's power is what it can tell. Only what the decoder cannot know is worth that.
        sounding = (latents[..., 0] > 0).sum((1, 2)).clamp(min=1)
        power = latents[..., EXCITATION_CHANNELS:].square().sum((1, 2, 3)) / sounding
        levels = model.encoder.harmonic_levels(batch["wave"], batch["voices"])
        aids = self._penalty * power + _QUANTILE_WEIGHT * decoder.quantile_loss(batch["voices"], levels)
        return self.distance(controls, batch["wave"]), aids, {"latent_power": power}

    def validation_loss(self, model: ParallelNetwork, batch: Batch) -> torch.Tensor:
        return self.distance(model(batch["wave"], batch["voices"], batch["domain"]), batch["wave"])


class LikelihoodObjective(nn.Module):
    """For the autoregressive design."""

    def __init__(self, config: Any) -> None:
        super().__init__()
        self._config = config
        self.guide = PitchGuide(config.model) if config.guide_weight and not config.add_to else None

    def latents(self, model: TranslatorNetwork, batch: Batch, device_bytes: float | None) -> torch.Tensor:
        values = model.codec.to_values(model.codec.to_codes(batch["augmented"]))
        return model.encoder(values, self._recomputed_layers(batch["wave"], device_bytes)[0])

    def losses(
        self, model: TranslatorNetwork, batch: Batch, latents: torch.Tensor, device_bytes: float | None
    ) -> Losses:
        past, codes = model.codec.to_codes(batch["past"]), model.codec.to_codes(batch["wave"])
        recomputed = self._recomputed_layers(batch["wave"], device_bytes)[1]
        logits = model.decoder(batch["domain"])(past, latents + batch["latent_noise"], recomputed)
        loss = negative_log_likelihood(logits, codes).mean(1)
        if not self.guide:
            return loss, 0.0, {}
        guide_loss = self.guide(latents, batch["wave"])
        return loss, self._config.guide_weight * guide_loss, {"guide_loss": guide_loss}

    def validation_loss(self, model: TranslatorNetwork, batch: Batch) -> torch.Tensor:
        codes = model.codec.to_codes(batch["wave"])
        return negative_log_likelihood(model(codes, batch["domain"]), codes).mean(1)

    def _recomputed_layers(self, waves: torch.Tensor, device_bytes: float | None) -> tuple[int, int]:
        """How many of the encoder's and the decoder's layers run again in the backward pass."""
        config = self._config
        if config.recompute is not None:
            return config.model.layers_to_recompute(1, 0 if config.recompute else np.inf)
        memory = device_bytes or _memory_of(waves.device, config.trainer.devices)
        channel_bytes = waves.numel() * (2 if torch.is_autocast_enabled(waves.device.type) else 4)
        return config.model.layers_to_recompute(channel_bytes, _ACTIVATION_SHARE * memory)


def objective_for(config: Any) -> Any:
    return (SpectralObjective if config.model.is_parallel else LikelihoodObjective)(config)


@functools.cache
def _memory_of(device: torch.device, ranks_on_node: int) -> float:
    """In bytes. Ranks on a CPU share its memory, and leave half for all else."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    return usable_memory() / (2 * ranks_on_node)
