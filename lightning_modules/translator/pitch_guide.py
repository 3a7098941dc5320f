"""An aid that is not in the paper: a loss that says what each latent frame should be.

Left alone, a small encoder loses the pitch and passes on the timbre. The guide asks for the reverse.
"""

import torch
import torch.nn.functional as F
from torch import nn

from timbreworks.audio.filters import chroma_filters
from timbreworks.audio.level import WORKING_RMS
from timbreworks.audio.pitch import frame_pitches
from timbreworks.audio.stft import Stft, magnitude
from timbreworks.audio.tuning import hertz_of
from timbreworks.models.wavenet import TranslatorModelConfig

GUIDED_LATENTS = 14
_WINDOW_SECONDS = 0.1
_FAINT = 0.05  # of the working level: a fainter frame's chroma fades to nothing
_PARTIAL_HZ, _PARTIAL_SHARE = 20.0, 0.01  # half a partial's width: the window's own, and for mistuning
_FUNDAMENTAL_SHARE = 1e-4  # of the power; a low string's own is weak too, but seldom so weak
_MIDDLE_PITCH, _SEMITONES_A_UNIT = 64, 18


class PitchGuide(nn.Module):
    """It wants a frame's loudness, register and 12 pitch classes, and zeros in all further latents."""

    filters: torch.Tensor
    hertz: torch.Tensor

    def __init__(self, config: TranslatorModelConfig) -> None:
        super().__init__()
        window, self._rate = 2 * round(_WINDOW_SECONDS * config.sample_rate / 2), config.sample_rate
        self._stft = Stft(1 << window.bit_length(), config.frame_samples, window)
        self.register_buffer("filters", chroma_filters(self._rate, self._stft.n_fft), persistent=False)
        self.register_buffer("hertz", torch.fft.rfftfreq(self._stft.n_fft, 1 / self._rate), persistent=False)
        self._floor = (_FAINT * WORKING_RMS * window) ** 2 / 8

    def forward(self, latents: torch.Tensor, wave: torch.Tensor) -> torch.Tensor:
        """The squared error (batch,). A frame with no one pitch may have any register."""
        with torch.autocast(wave.device.type, enabled=False):
            wanted = F.pad(self.wanted(wave), (0, latents.shape[2] - GUIDED_LATENTS))
            return ((latents.float() - wanted.nan_to_num()) * wanted.isfinite()).square().mean((1, 2))

    def wanted(self, wave: torch.Tensor) -> torch.Tensor:
        """(batch, samples) to (batch, frames, GUIDED_LATENTS)."""
        frames = wave.unflatten(1, (-1, self._stft.hop_samples))
        spectrum = self._stft(wave[:, self._stft.hop_samples // 2 :], 0, frames.shape[1]).mT
        pitch = frame_pitches(spectrum.flatten(0, 1), self._stft, self._rate).view(len(wave), -1, 1)
        power = magnitude(spectrum).square()
        # A chord repeats at a root that nobody plays, and all its notes would count for that one's class.
        at_fundamental = (power * self._is_near(hertz_of(pitch))).sum(2, keepdim=True)
        pitch = pitch.where(at_fundamental > _FUNDAMENTAL_SHARE * power.sum(2, keepdim=True), torch.nan)
        loudness = (frames.std(2, keepdim=True) / WORKING_RMS).sqrt()
        register = (pitch - _MIDDLE_PITCH) / _SEMITONES_A_UNIT
        return torch.cat([loudness, register, self._chroma(power, pitch)], dim=2)

    def _chroma(self, power: torch.Tensor, pitch: torch.Tensor) -> torch.Tensor:
        """A note's harmonics count for its own class. Their balance is timbre, which plain chroma shows."""
        fundamental = hertz_of(pitch)
        harmonic = power * self._is_near((self.hertz / fundamental).round() * fundamental)
        steps = (pitch.nan_to_num() - torch.arange(12, device=power.device) + 6) % 12 - 6
        chroma = (power - harmonic) @ self.filters.T + harmonic.sum(2, keepdim=True) * (
            1 - steps.abs()
        ).relu()
        return chroma / (chroma.amax(2, keepdim=True) + self._floor)

    def _is_near(self, partial_hz: torch.Tensor) -> torch.Tensor:
        return (self.hertz - partial_hz).abs() < _PARTIAL_HZ + _PARTIAL_SHARE * self.hertz
