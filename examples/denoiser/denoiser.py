"""A model of one's own, in one file: it learns a spectral mask that takes hiss out of a recording.

    timbreworks train denoiser:Denoiser --data sounds --run-dir runs/denoiser

docs/own-models.md explains each part.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from lightning_modules import AudioDataModule, Task, TrainingConfig, TrainingModule
from timbreworks.settings import setting

N_FFT, HOP = 256, 64


@dataclass
class NetworkConfig:
    sample_rate: int = 16000
    channels: int = setting(64, at_least=1)


@dataclass
class DenoiserConfig(TrainingConfig):
    model: NetworkConfig = field(default_factory=NetworkConfig)
    seconds: float = setting(0.5, above=0.05)
    snr_db: float = 5.0


class MaskNetwork(nn.Module):
    """Noisy waves (batch, samples) to cleaner ones."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        bins = N_FFT // 2 + 1
        self.mask = nn.Sequential(
            nn.Conv1d(bins, channels, 5, padding=2, bias=False),
            nn.BatchNorm1d(channels),
            nn.ReLU(),
            nn.Conv1d(channels, bins, 5, padding=2),
            nn.Sigmoid(),
        )

    def forward(self, noisy: torch.Tensor) -> torch.Tensor:
        window = torch.hann_window(N_FFT, device=noisy.device)
        spectrum = torch.stft(noisy, N_FFT, HOP, window=window, return_complex=True)
        mask = self.mask(spectrum.abs().log1p()).float()
        return torch.istft(spectrum * mask, N_FFT, HOP, window=window, length=noisy.shape[1])


class DenoiserData(AudioDataModule):
    def __init__(self, config: DenoiserConfig, *args: Any) -> None:
        super().__init__(config, *args)
        rate = config.model.sample_rate
        self.segments = self.cropper(rate, round(config.seconds * rate), tidy=True)

    def training_example(self, item: Any, random: np.random.Generator) -> dict[str, np.ndarray]:
        clean = self.segments.crop(item, random.random())
        noise = random.standard_normal(len(clean), np.float32) * 0.1 * 10 ** (-self.config.snr_db / 20)
        return {"wave": clean + noise, "clean": clean}


class DenoiserModule(TrainingModule):
    def build_model(self) -> nn.Module:
        return MaskNetwork(self.config.model.channels)

    def compute_losses(self, batch: dict[str, Any]) -> dict[str, torch.Tensor]:
        """The noise that is left, as a share of the noise that there was."""
        left = (self(batch["wave"]) - batch["clean"]).square().mean(1)
        loss = left / (batch["wave"] - batch["clean"]).square().mean(1)
        return {"loss": loss, "gain_db": -10 * loss.log10()}

    def log_media(self, data: DenoiserData, media: Path) -> None:
        noisy = data.validation_example((data.splits.validation or data.splits.train)[0])["wave"]
        denoised = self(torch.from_numpy(noisy).to(self.device)[None])[0].cpu().numpy()
        self.log_audio({"noisy": noisy, "denoised": denoised}, self.config.model.sample_rate, media)


class Denoiser(Task):
    config = DenoiserConfig
    module = DenoiserModule
    datamodule = DenoiserData
