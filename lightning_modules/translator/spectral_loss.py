"""A multi-scale spectral loss on the power spectrum that the synthesiser's controls would give.

Taking that from the controls is far less work than playing them, and leaves no phase or draw to chance.
"""

import math

import torch
from torch import nn

from timbreworks.audio.level import WORKING_RMS
from timbreworks.audio.stft import Stft
from timbreworks.models.parallel_wavenet import Controls, centred_frames, noise_filters
from timbreworks.models.wavenet import TranslatorModelConfig

# Spacings along frequency are pairs: in hertz at 0 Hz, and as a share of the frequency.
_GRID = (4.0, 0.003)  # partials are placed on this grid
# A window's seconds, and its bands' spacing. The first parts even a bass note's harmonics from noise, the
# second forgives a mistuned partial, and the third places an attack.
_SCALES = ((0.128, (10.0, 0.006)), (0.064, (50.0, 0.06)), (0.016, (150.0, 0.1)))
_FLOOR = 1e-8 * WORKING_RMS**2
_LOUD_WEIGHT = 8.0  # of the error in roots of power, beside that in logarithms, which faint bands rule
_NOISE_WEIGHT = 0.15  # of the noise's share of a band. Where partials would do as well, they are to win


class SpectralLoss(nn.Module):
    def __init__(self, config: TranslatorModelConfig) -> None:
        super().__init__()
        self._points = math.ceil(_warped(torch.tensor(config.sample_rate / 2), _GRID)) + 1
        hertz = (torch.arange(self._points) * _GRID[1]).expm1() * (_GRID[0] / _GRID[1])
        self._scales = [_Scale(config, hertz, *scale) for scale in _SCALES]
        self.scales = nn.ModuleList(self._scales)

    def forward(self, controls: Controls, wave: torch.Tensor) -> torch.Tensor:
        """(batch,), against the wave (batch, samples) that the controls should play."""
        with torch.autocast(wave.device.type, enabled=False):
            losses, expected = [], self.expected(controls)
            for (partials, noise), wanted in zip(expected, self.measured(wave), strict=True):
                found, wanted = partials + noise + _FLOOR, wanted + _FLOOR
                loud = (found.sqrt().sqrt() - wanted.sqrt().sqrt()).abs() / math.sqrt(WORKING_RMS)
                losses.append(((found / wanted).log().abs() / 2 + _LOUD_WEIGHT * loud).mean((1, 2)))
            partials, noise = expected[1]
            noisiness = (noise / (partials + noise + _FLOOR)).mean((1, 2))
            return torch.stack(losses).mean(0) + _NOISE_WEIGHT * noisiness

    def expected(self, controls: Controls) -> list[tuple[torch.Tensor, torch.Tensor]]:
        """For each scale, the power (batch, windows, bands) of the partials, and of the noise."""
        places = _warped(controls.hertz[..., None] * controls.ratios, _GRID).clamp(max=self._points - 1.001)
        places, power = (
            each.transpose(1, 2).flatten(2) for each in (places, controls.amplitudes.square() / 2)
        )
        below = places.long()
        above = power * (places - below)
        grid = power.new_zeros(*power.shape[:2], self._points)
        grid = grid.scatter_add_(2, below, power - above).scatter_add_(2, below + 1, above)
        noise = controls.noise.sum(1)
        return [scale.expected(grid, noise) for scale in self._scales]

    def measured(self, wave: torch.Tensor) -> list[torch.Tensor]:
        return [scale.measured(wave) for scale in self._scales]


class _Scale(nn.Module):
    filters: torch.Tensor
    of_partials: torch.Tensor
    of_noise: torch.Tensor

    def __init__(
        self, config: TranslatorModelConfig, grid: torch.Tensor, seconds: float, spacing: tuple[float, float]
    ) -> None:
        super().__init__()
        self._frame, nyquist = config.frame_samples, config.sample_rate / 2
        window = 2 * max(round(seconds * nyquist), self._frame)
        self._stride = max(1, window // (4 * self._frame))  # frames from one window to the next
        stft = self._stft = Stft(window, self._stride * self._frame)
        self._total_weight = float(
            self._weights(torch.arange(-window, window) + (self._stride - 1) / 2).sum()
        )
        places = _warped(torch.linspace(0, nyquist, stft.bins), spacing)
        filters = (1 - (places[:, None] - torch.arange(int(places[-1]))).abs()).relu()
        # The Hann window spreads a sinusoid's power over the bins like this.
        apart = grid[:, None] * ((stft.bins - 1) / nyquist) - torch.arange(stft.bins)
        spread = (apart.sinc() + ((apart - 1).sinc() + (apart + 1).sinc()) / 2).square() / 1.5
        of_noise = noise_filters(stft.bins, config.sample_rate) @ filters / (stft.bins - 1)
        for name, matrix in (("filters", filters), ("of_partials", spread @ filters), ("of_noise", of_noise)):
            self.register_buffer(name, matrix, persistent=False)

    def expected(self, grid: torch.Tensor, noise: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        middles = torch.arange(grid.shape[1], device=grid.device) + 0.5
        centres = self._stride * middles[: -(-len(middles) // self._stride), None]
        shares = (self._weights(middles - centres) / self._total_weight).expand(len(grid), -1, -1)
        partials = (
            shares @ grid @ self.of_partials if self._stride > 2 else shares @ (grid @ self.of_partials)
        )
        return partials, shares @ noise @ self.of_noise

    def measured(self, wave: torch.Tensor) -> torch.Tensor:
        power = centred_frames(self._stft, wave, -(-wave.shape[1] // self._stft.hop_samples)).square()
        return power @ self.filters * (16 / 3 / self._stft.n_fft**2)

    def _weights(self, frames_from_centre: torch.Tensor) -> torch.Tensor:
        """The window, squared. Its floor keeps clear of subnormal numbers, which are slow."""
        turns = (frames_from_centre * (self._frame / self._stft.n_fft)).clamp(-0.5, 0.5)
        return (math.pi * turns).cos().pow(4).clamp(min=1e-12)


def _warped(hertz: torch.Tensor, spacing: tuple[float, float]) -> torch.Tensor:
    return (hertz * (spacing[1] / spacing[0])).log1p() / spacing[1]
