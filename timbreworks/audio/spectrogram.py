"""The compressed spectrogram that networks take, on a linear, logarithmic or mel frequency axis."""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import nn

from timbreworks.audio.filters import log_frequency_filters, mel_filters
from timbreworks.audio.stft import StftConfig, magnitude
from timbreworks.errors import InputError
from timbreworks.settings import setting

_MEL_BANDS = 64
_LARGEST_EXPONENT = 25.0  # far above any real level, and its square still fits in float32


@dataclass
class SpectrogramConfig(StftConfig):
    frequency: Literal["linear", "log", "mel"] = "linear"
    bands: int | None = setting(None, at_least=8, at_most=16384)
    fmin_hz: float = setting(40.0, above=0, at_most=1000)
    gain: float = setting(1.0, at_least=1e-3, at_most=1e6)
    scale: float = setting(7.0, at_least=1e-3, at_most=1e3)

    def check(self) -> None:
        super().check()
        if self.frequency == "mel" and (self.bands or _MEL_BANDS) > self.n_fft // 4:
            raise InputError(f"n_fft={self.n_fft} has too few bins for that many mel bands. Lower bands.")


class Spectrogram(nn.Module):
    """log(1 + gain * |STFT|) / scale, as in Huzaifah and Wyse, section 5.1."""

    remap: torch.Tensor
    unmap: torch.Tensor

    def __init__(self, config: SpectrogramConfig) -> None:
        super().__init__()
        self.config, self.stft = config, config.stft
        self.rows = self.stft.bins
        if config.frequency == "mel":
            remap = mel_filters(config.sample_rate, config.n_fft, config.bands or _MEL_BANDS)
        elif config.frequency == "log":
            lowest_bin = config.fmin_hz * config.n_fft / config.sample_rate
            remap, unmap = log_frequency_filters(self.stft.bins, lowest_bin, config.bands)
            self.register_buffer("unmap", unmap, persistent=False)
        else:
            return
        self.register_buffer("remap", remap, persistent=False)
        self.rows = len(remap)

    def forward(self, wave: torch.Tensor) -> torch.Tensor:
        """(..., samples) to (..., rows, frames), in float32 also under mixed precision."""
        with torch.autocast(wave.device.type, enabled=False):
            return self.from_magnitude(magnitude(self.stft(wave.float())))

    def from_magnitude(self, magnitudes: torch.Tensor) -> torch.Tensor:
        if self.config.frequency == "mel":
            magnitudes = self.remap @ magnitudes
        levels = torch.log1p(self.config.gain * magnitudes) / self.config.scale
        # The sinc has negative lobes, so it comes after the logarithm.
        return self.remap @ levels if self.config.frequency == "log" else levels

    def to_magnitude(self, levels: torch.Tensor) -> torch.Tensor:
        """The inverse of `from_magnitude`. A mel axis has none."""
        if self.config.frequency == "log":
            levels = self.unmap @ levels
        return torch.expm1((levels * self.config.scale).clamp(0, _LARGEST_EXPONENT)) / self.config.gain
