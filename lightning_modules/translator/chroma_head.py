"""An aid that is not in the paper. A small encoder keeps the pitch only where a loss asks for it outright."""

import torch
from torch import nn

from timbreworks.audio.filters import chroma_filters
from timbreworks.audio.level import WORKING_RMS
from timbreworks.audio.pitch import frame_pitches
from timbreworks.audio.stft import Stft, magnitude
from timbreworks.models.wavenet import TranslatorModelConfig

_WINDOW_SECONDS = 0.1
_REGISTER_WEIGHT = 0.1
_FAINT = 0.05  # of the working level: a fainter frame's chroma fades to nothing


class ChromaHead(nn.Module):
    filters: torch.Tensor

    def __init__(self, config: TranslatorModelConfig) -> None:
        super().__init__()
        window = 2 * round(_WINDOW_SECONDS * config.sample_rate / 2)
        self._stft = Stft(1 << window.bit_length(), config.frame_samples, window)
        self.register_buffer(
            "filters", chroma_filters(config.sample_rate, self._stft.n_fft), persistent=False
        )
        self._floor = (_FAINT * WORKING_RMS * window) ** 2 / 8
        self.linear = nn.Linear(config.latents, len(self.filters) + 1)
        self._rate = config.sample_rate

    def forward(self, latents: torch.Tensor, wave: torch.Tensor) -> torch.Tensor:
        """The squared error (batch,) of telling each frame's chroma and register from its latent."""
        predicted = self.linear(latents).float()
        with torch.autocast(wave.device.type, enabled=False):
            spectrum = self._stft(wave[:, self._stft.hop_samples // 2 :], 0, latents.shape[1])
            chroma = self.filters @ magnitude(spectrum).square()
            wanted = chroma / (chroma.amax(1, keepdim=True) + self._floor)
            pitch = frame_pitches(spectrum.mT.flatten(0, 1), self._stft, self._rate).view(len(wave), -1)
            register = (predicted[..., -1] - (pitch.nan_to_num() - 64) / 24) * pitch.isfinite()
            return (
                (predicted[..., :-1] - wanted.mT).square().mean(2) + _REGISTER_WEIGHT * register.square()
            ).mean(1)
