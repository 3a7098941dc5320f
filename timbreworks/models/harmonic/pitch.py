"""A causal pitch tracker: the normalised cross-correlation of the newest samples with those before them."""

import math

import torch
import torch.nn.functional as F
from torch import nn

from timbreworks.models.harmonic.recurrences import framed

LOWEST_HZ, HIGHEST_HZ = 52.0, 2400.0
_LEAST_RATE = 10_000  # the audio is decimated to no less
_CUTOFF_HZ = 3000.0
_ROW = 8  # the decimating filter's length in decimated samples, and how many of them one product gives
_POOLED = 4  # samples that share a weight in the energy under the window
_WINDOW_SECONDS = 0.026
_RUMBLE_SECONDS = 0.012  # the mean over so long is taken out
_OVERSAMPLING = 2  # of the lags, or a high note's peak may fall between two
# A peak's score is -log(_PERFECT - its height), less a cost for each octave of lag, since every multiple of a
# period is a peak too. Power at the pitch itself earns a bonus: two notes share a period that neither has.
_PERFECT, _OCTAVE_COST, _FUNDAMENTAL_BONUS = 1.08, 0.2, 0.6
_FUNDAMENTAL_DB = (-38.0, -20.0)  # shares of the power in one bin, for none and for all of the bonus


class PitchTracker(nn.Module):
    """It works in float64. An oscillator integrates its pitch, so float32's rounding, which differs between
    runtimes and block sizes, would become a growing difference in phase.
    """

    decimation: torch.Tensor
    window: torch.Tensor
    lagged_windows: torch.Tensor
    lags: torch.Tensor
    lag_bins: torch.Tensor
    costs: torch.Tensor

    def __init__(self, sample_rate: int, hop_samples: int) -> None:
        super().__init__()
        most = max(1, sample_rate // _LEAST_RATE)
        self._step = max(step for step in range(1, most + 1) if hop_samples % step == 0)
        self._hop, rate = hop_samples // self._step, sample_rate / self._step
        self._lag_rate = _OVERSAMPLING * rate
        self._shortest = max(2 * _OVERSAMPLING, math.floor(self._lag_rate / HIGHEST_HZ))
        self._longest = math.ceil(self._lag_rate / LOWEST_HZ)
        width, self._rumble = round(_WINDOW_SECONDS * rate), round(_RUMBLE_SECONDS * rate)
        self._size = 1 << math.ceil(math.log2(width + self._longest / _OVERSAMPLING + 2))

        places = torch.arange(_ROW * self._step + 1, dtype=torch.float64) - _ROW * self._step / 2
        taps = torch.sinc(places * min(1, 2 * _CUTOFF_HZ / sample_rate))
        taps *= torch.hann_window(len(places) + 2, periodic=False, dtype=torch.float64)[1:-1]
        taps = F.pad(taps / taps.sum(), (0, _ROW * self._step - 1))
        # The window at no lag, and then at each lag with a spare one at both ends.
        shifts = F.pad(torch.arange(self._shortest - 1, self._longest + 2, dtype=torch.float64), (1, 0))
        shares = (torch.arange(0.5 + width - self._size, width)[:, None] + shifts / _OVERSAMPLING) / width
        lagged = (math.pi * shares.clamp(0, 1)).sin()
        lags = torch.arange(self._shortest, self._longest + 1, dtype=torch.float64)
        for name, values in {
            "decimation": torch.stack([taps.roll(n * self._step) for n in range(_ROW)], 1),
            "window": lagged[:, 0].clone(),
            "lagged_windows": lagged.unflatten(0, (-1, _POOLED)).mean(1).T.contiguous(),
            "lags": lags,
            "lag_bins": (_OVERSAMPLING * self._size / lags).round().long(),
            "costs": _OCTAVE_COST * lags.log2(),
        }.items():
            self.register_buffer(name, values, persistent=False)
        self.span = (self._size + self._rumble - 1) * self._step + len(places)  # samples that one frame needs

    def forward(self, wave: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """(batch, span + (frames - 1) * hop) to hertz and periodicity, each (batch, frames).

        A periodicity of 1 is an exact repetition.
        """
        correlation, power = self._analyse(wave)
        before, here, after = correlation[..., :-2], correlation[..., 1:-1], correlation[..., 2:]
        slope = after - before
        shift = slope / (2 * (2 * here - before - after)).clamp(min=1e-12)  # to the top of a parabola
        is_peak = here > before.maximum(after)
        heights = (here + shift * slope / 4).where(is_peak, 0).clamp(max=1)
        low, high = (decibels * math.log(10) / 10 for decibels in _FUNDAMENTAL_DB)
        share = (power / power.sum(-1, keepdim=True).clamp(min=1e-36)).clamp(min=1e-9).log()
        bonus = ((share - low) * (_FUNDAMENTAL_BONUS / (high - low))).clamp(0, _FUNDAMENTAL_BONUS)
        scores = bonus.index_select(-1, self.lag_bins) - (_PERFECT - heights).log() - self.costs
        best = scores.where(is_peak, -self.costs - 10).argmax(-1, keepdim=True)
        lag = self.lags[best] + shift.gather(-1, best).clamp(-0.5, 0.5)
        return (self._lag_rate / lag)[..., 0].float(), heights.gather(-1, best)[..., 0].float()

    def _analyse(self, wave: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """Each frame's correlations, with a spare lag at each end, and its power spectrum."""
        low = self._decimated(wave.double())
        sums = low.cumsum(1)
        low = low[:, self._rumble :] - (sums[:, self._rumble :] - sums[:, : -self._rumble]) / self._rumble
        frames = framed(low, self._size, self._hop)
        spectra = torch.fft.rfft(torch.stack([frames * self.window, frames]))
        (a, c), (b, d) = (part.unbind() for part in torch.view_as_real(spectra).unbind(-1))
        products = torch.stack([a * c + b * d, b * c - a * d], -1)
        products = F.pad(products, (0, 0, 0, (_OVERSAMPLING - 1) * self._size // 2))
        crossed = torch.fft.irfft(torch.view_as_complex(products))[
            ..., self._shortest - 1 : self._longest + 2
        ]
        pooled = (frames * frames).unflatten(-1, (-1, _POOLED)).sum(-1)
        energies = (self.lagged_windows @ pooled.mT).mT  # in this order, it is quicker for a single frame
        energy, energies = energies[..., :1], energies[..., 1:]
        scale = (energy * energies.maximum(1e-3 * energy)).clamp(min=1e-36).sqrt()
        return _OVERSAMPLING * crossed / scale, a * a + b * b

    def _decimated(self, wave: torch.Tensor) -> torch.Tensor:
        """As matrix products, since ONNX Runtime has no convolution in float64."""
        row = _ROW * self._step
        count = (wave.shape[1] - row - 1) // self._step + 1
        rows = F.pad(wave, (0, row + -wave.shape[1] % row)).unflatten(1, (-1, row))
        return (torch.cat([rows[:, :-1], rows[:, 1:]], -1) @ self.decimation).flatten(1)[:, :count]
