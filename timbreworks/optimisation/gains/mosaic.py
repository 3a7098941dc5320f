"""For speech, drums and noise: runs of the style's frames in the content's timing, with its partials."""

from dataclasses import dataclass

import numpy as np
import scipy.fft
import torch
import torch.nn.functional as F

from timbreworks.audio.stft import BLOCK_FRAMES
from timbreworks.optimisation.config import MosaicConfig
from timbreworks.optimisation.gains.bands import FLOOR, STRIDE, MelBands, interpolated

_COEFFICIENTS, _LOUDNESS_WEIGHT = 14, 4.0
_MATCHED_BELOW_HZ = 8000.0
_JITTER, _REUSE_COST = 4.0, 8.0  # or a steady sound would take one run again and again, and buzz
_ENVELOPE_HZ = 350.0  # wide enough to span the gap between two partials of most voices
_VOICING_FRAMES = 5
_FAINT = 10.0  # under the log power of a frame's strongest band: from there on, partials are left out
_LEADING, _LEAD_SHARE = 3.0, 0.25  # likewise for the strongest partials, and their least share of power
_LEVEL_KEPT, _DYNAMICS_RANGE = 0.7, (0.5, 2.0)  # the latter, as a share of the content's
_MOST_GAIN = 1e4  # in power


def band_power(wave: torch.Tensor, bands: MelBands) -> torch.Tensor:
    """(frames, bands) of every second frame."""
    blocks = bands.stft.magnitude_blocks(wave)
    return torch.cat([bands.pooled(block.T[::STRIDE].square()) for block in blocks])


class Envelopes:
    """Spectral envelopes in log power, and the mean level of each."""

    def __init__(self, bands: MelBands) -> None:
        is_matched = (bands.centres_hz < _MATCHED_BELOW_HZ).float()
        self._level_weights = (is_matched / is_matched.sum())[:, None]
        widths = (0.2 * bands.centres_hz).clamp(min=_ENVELOPE_HZ)
        distance = ((bands.centres_hz[:, None] - bands.centres_hz) / widths).clamp(-1, 1)
        window = torch.cos(distance * torch.pi / 2).square()
        self._smoothing = window / window.sum(0)

    def of(self, power: torch.Tensor) -> torch.Tensor:
        return (power @ self._smoothing + FLOOR).log()

    def level(self, envelope: torch.Tensor) -> torch.Tensor:
        return envelope @ self._level_weights


@dataclass(frozen=True, eq=False)
class Analysis:
    """All that a mosaic measures of one recording. No setting changes it."""

    mean_envelope: torch.Tensor  # (bands,)
    level_spread: torch.Tensor
    features: torch.Tensor  # (frames, coefficients)

    @classmethod
    def of(cls, wave: torch.Tensor, bands: MelBands) -> "Analysis":
        power, envelopes = band_power(wave, bands), Envelopes(bands)
        envelope = envelopes.of(power)
        return cls(envelope.mean(0), envelopes.level(envelope).std(correction=0), _features(power, bands))


class Mosaic:
    """A frame's sound does not depend on the span that is asked for, so spans can be cross-faded."""

    def __init__(
        self,
        content: torch.Tensor,
        is_voiced: torch.Tensor,
        style: torch.Tensor,
        analyses: tuple[Analysis, Analysis],
        bands: MelBands,
        config: MosaicConfig,
        seed: int,
    ) -> None:
        """`analyses` are those of the content and of the style."""
        self._content, self._bands, envelopes = content, bands, Envelopes(bands)
        self._envelope, self._level = envelopes.of, envelopes.level
        self._voicing = F.avg_pool1d(is_voiced[None].float(), _VOICING_FRAMES, 1, _VOICING_FRAMES // 2)[0]
        wanted, offered = analyses
        self._means = wanted.mean_envelope, offered.mean_envelope
        self._dynamics = float((offered.level_spread / (wanted.level_spread + 1e-6)).clamp(*_DYNAMICS_RANGE))
        self._path = _best_path(wanted.features, offered.features, config.continuity, seed)
        padding = bands.stft.n_fft // 2, bands.stft.n_fft
        self._windows = F.pad(style, padding).unfold(0, bands.stft.n_fft, bands.stft.hop_samples)

    def __call__(self, first: int, last: int, envelope: float, partials: float) -> torch.Tensor:
        """Complex (3, bins, frames): the content's strongest partials, its others, and the style's frames.

        `envelope` and `partials` say how much is kept of the content's, each from 0 to 1.
        """
        bands, frames = self._bands, torch.arange(first, last)
        own = bands.stft(self._content, first, last)
        own_envelope = self._envelope(bands.power(own))
        is_strong = (own_envelope - own_envelope.amax(1, keepdim=True) + _FAINT).sigmoid()
        tonal = partials * interpolated(self._voicing, frames / STRIDE)[:, None] * is_strong

        rows = STRIDE * self._path[(frames // STRIDE).clamp(max=len(self._path) - 1)] + frames % STRIDE
        taken = torch.fft.rfft(self._windows[rows] * bands.stft.window(self._content)).T
        taken_envelope = self._envelope(bands.power(taken))
        own_change, taken_change = own_envelope - self._means[0], taken_envelope - self._means[1]
        change = torch.lerp(taken_change, own_change, envelope)
        level = torch.lerp(
            self._level(taken_change),
            max(self._dynamics, envelope) * self._level(own_change),
            max(_LEVEL_KEPT, envelope),
        )
        wanted = self._means[1] + change - self._level(change) + level
        gain = (wanted - own_envelope).exp().clamp(max=_MOST_GAIN)
        # The content's strongest partials carry its tune, so they stay audible under any style.
        is_lead = (2 * (own_envelope - own_envelope.amax(1, keepdim=True) + _LEADING)).sigmoid()
        least = _LEAD_SHARE * (wanted.exp() @ bands.widths / (own_envelope.exp() @ bands.widths))[:, None]
        lead = bands.amplitudes(tonal * is_lead * gain.maximum(least))
        rest = bands.amplitudes(tonal * gain) * (1 - bands.amplitudes(is_lead))
        taken *= bands.amplitudes((1 - tonal) * (wanted - taken_envelope).exp().clamp(max=_MOST_GAIN))
        return torch.stack([lead * own, rest * own, taken])


def _features(power: torch.Tensor, bands: MelBands) -> torch.Tensor:
    """MFCCs, standardised over the clip, so that its loud, bright frames meet the other's."""
    levels = (power[:, bands.centres_hz < _MATCHED_BELOW_HZ] + 10 * FLOOR).log()
    cepstra = torch.from_numpy(scipy.fft.dct(levels.numpy(), norm="ortho")[:, :_COEFFICIENTS])
    cepstra = (cepstra - cepstra.mean(0)) / cepstra.std(0, correction=0).clamp(min=1e-3)
    cepstra[:, 0] *= _LOUDNESS_WEIGHT
    return cepstra


def _best_path(content: torch.Tensor, style: torch.Tensor, jump_cost: float, seed: int) -> torch.Tensor:
    """A frame of the style for each of the content's, by Viterbi. Any but the next one costs a jump."""
    random, paths = torch.Generator().manual_seed(seed), []
    for block in content.split(BLOCK_FRAMES):
        distances = torch.cdist(block, style).square()
        costs = (distances + _JITTER * torch.randn(distances.shape, generator=random)).numpy()
        totals, jumped, best = costs[0], np.zeros(costs.shape, bool), np.zeros(len(costs), int)
        recent_uses = np.zeros_like(totals)
        for frame in range(1, len(costs)):
            best[frame] = totals.argmin()
            recent_uses *= 0.98
            recent_uses[best[frame]] += 1
            jump, onward = totals[best[frame]] + jump_cost, np.concatenate([[np.inf], totals[:-1]])
            jumped[frame], totals = jump < onward, np.minimum(jump, onward) + costs[frame]
            totals += _REUSE_COST * recent_uses
        path = [int(totals.argmin())]
        for frame in range(len(costs) - 1, 0, -1):
            path.append(best[frame] if jumped[frame, path[-1]] else path[-1] - 1)
        paths.append(torch.tensor(path[::-1]))
    return torch.cat(paths)
