"""The synthesiser's controls against the spectrum that they should give. No audio need be made to train."""

import torch
import torch.nn.functional as F

from timbreworks.audio.level import WORKING_RMS
from timbreworks.audio.stft import StftConfig
from timbreworks.models.harmonic.analysis import Analysis, ramp
from timbreworks.models.harmonic.bands import envelope_at
from timbreworks.models.harmonic.synthesis import HARMONICS, Controls

_FLOOR = 1e-10  # of a frame's power
_CLEAR = (0.6, 0.9)  # periodicities: a less periodic frame is a chord or an echo, and counts for less
_FAINT = 0.1 * WORKING_RMS
_GAP_BINS = (6.0, 11.0)  # harmonics that lie closer fill the gap between them, which then hides the noise
_BELOW = 3  # places under the fundamental at which the noise is measured too
_SPREAD_SECONDS = 0.08


def spectral_losses(
    analysis: Analysis,
    controls: Controls,
    mean_spectrum: torch.Tensor,
    triangles: torch.Tensor,
    frames: torch.Tensor,
    config: StftConfig,
) -> torch.Tensor:
    """(batch, frames), for complex `frames` (batch, frames, bins).

    `mean_spectrum` is the log of the mean share of each band of `triangles` (bins, bands).
    """
    power = frames.real.square() + frames.imag.square() + 1e-20
    power, rate = power / power.sum(-1, keepdim=True), config.sample_rate
    numbers = torch.arange(1, HARMONICS + 1, device=power.device)
    gaps = torch.cat([torch.arange(0.5, _BELOW, device=power.device) / (_BELOW + 2), numbers + 0.5])
    hertz = analysis.hertz[..., None]
    spacing = hertz * (config.n_fft / rate)  # in bins

    noise = envelope_at(controls.noise, hertz * torch.cat([numbers, gaps]), rate).exp() * (2 * hertz / rate)
    made, wanted = (
        controls.harmonics + noise[..., :HARMONICS] + _FLOOR,
        _around_harmonics(power, spacing) + _FLOOR,
    )
    errors = (wanted / made).log()
    noise_errors = (
        (_density_at(power, gaps, spacing) * spacing + _FLOOR) / (noise[..., HARMONICS:] + _FLOOR)
    ).log()
    # Logarithms, with every octave alike, give the treble its due. Roots give the strongest partials theirs.
    weights, gap_weights = (
        F.normalize((hertz * places < 0.45 * rate) / (places + 1), p=1, dim=-1) for places in (numbers, gaps)
    )
    # A harmonic that is too weak costs more than one too strong, or the mean of logarithms would be dull.
    levels = weights * _huber(errors) * (1 + 0.6 * errors.detach().tanh())
    hiss = ramp(spacing, *_GAP_BINS).clamp(min=0.02) * gap_weights * _huber(noise_errors)
    roots = (made**0.25 - wanted**0.25).square()
    clear = ramp(analysis.periodicity, *_CLEAR) * analysis.solo
    lag = min(max(1, round(_SPREAD_SECONDS * rate / config.hop_samples)), clear.shape[1] - 1)
    spread = weights * _spread_losses(controls.spread, errors.detach(), clear, lag)
    # Only some bands of the noise are measured in a frame. The first term keeps those between in line.
    penalties = 0.02 * controls.noise.diff(2).square().mean(-1) + 0.003 * controls.numbered.square().mean(-1)
    voice = (levels + 2 * roots + spread).sum(-1) + 0.5 * hiss.sum(-1) + penalties

    shares = power @ triangles
    balance = (shares * ((shares + _FLOOR).log() - mean_spectrum)).sum(-1)
    return (analysis.level / _FAINT).clamp(max=1) * (clear * voice + 0.1 * balance)


def _around_harmonics(power: torch.Tensor, spacing: torch.Tensor) -> torch.Tensor:
    """The power that is nearer to each harmonic than to its neighbours."""
    nearest = (torch.arange(power.shape[-1], device=power.device) / spacing).round().long()
    sums = power.new_zeros(*power.shape[:2], HARMONICS + 2)
    return sums.scatter_add_(-1, nearest.clamp(max=HARMONICS + 1), power)[..., 1:-1]


def _density_at(power: torch.Tensor, multiples: torch.Tensor, spacing: torch.Tensor) -> torch.Tensor:
    places = torch.stack([multiples - 0.08, multiples, multiples + 0.08], -1) * spacing[..., None]
    bins = places.round().long().clamp(max=power.shape[-1] - 1)
    return power.gather(-1, bins.flatten(2)).view(places.shape).mean(-1)


def _spread_losses(spread: torch.Tensor, errors: torch.Tensor, clear: torch.Tensor, lag: int) -> torch.Tensor:
    """The spread is learnt from how the errors change. Their steady part is the network's, not the player's.

    The mean distance between two normal draws is 1.13 standard deviations.
    """
    kept = errors.shape[1] - lag
    change = (errors[:, lag:] - errors[:, :kept]).abs() / 1.13
    return F.pad(0.2 * clear[:, :kept, None] * (spread[:, lag:] - change).square(), (0, 0, lag, 0))


def _huber(errors: torch.Tensor) -> torch.Tensor:
    return (errors.square() + 1).sqrt() - 1
