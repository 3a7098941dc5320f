"""The matched start: frames of the style, made to follow the content's timing and pitch.

Nearest frames alone have the style's texture but play the style's notes. So each is transposed onto the
content's pitch, and where that fails, as with noise, it takes the content's partials under its own envelope.
"""

from collections.abc import Sequence

import torch

from timbreworks.audio.stft import Stft, magnitude
from timbreworks.optimisation.spectrogram.frame_search import FLOOR, STEPS_PER_OCTAVE, Analyser, search

_PITCH_WEIGHT = 60.0
_ENVELOPE_HZ = 400.0  # wide enough to span the gap between two partials of most notes
_FOLLOWING = 0.5
_LEAST_DYNAMICS = 0.3  # of the content's
# A long style lends evenly spread runs of frames, so the search stays linear in the content's length.
_RUNS, _RUN_FRAMES = 128, 32


class FrameMatcher:
    def __init__(
        self,
        stft: Stft,
        sample_rate: int,
        content: torch.Tensor,
        styles: Sequence[torch.Tensor],
        shares: Sequence[float],
    ) -> None:
        self._stft, self._content, self._shares = stft, content, shares
        self._analyser = Analyser(stft, sample_rate, content.device)
        hertz = torch.fft.rfftfreq(stft.n_fft, 1 / sample_rate, device=content.device)
        window = torch.cos(((hertz[:, None] - hertz) / _ENVELOPE_HZ).clamp(-1, 1) * torch.pi / 2).square()
        self._smoothing = window / window.sum(1, keepdim=True)

        self._frames, self._banks = self._analyser(content), []
        for style in styles:
            runs = _runs(stft.frames(len(style)))
            rows = torch.cat([torch.arange(first, last, device=style.device) for first, last in runs])
            frames = self._analyser(style).in_context(rows)
            self._banks.append((frames, torch.cat([magnitude(stft(style, *run)) for run in runs], dim=1)))
        curves = [frames.loudness for frames, _ in self._banks]
        summaries = torch.tensor([[c.mean(), c.std(correction=0), c.min(), c.max()] for c in curves])
        self._usual_loudness, spread, *self._loudness_range = (torch.tensor(shares) @ summaries).tolist()
        self._style_dynamics = spread / max(float(self._frames.loudness.std(correction=0)), 1e-6)

    def magnitudes(self, first: int, last: int, strength: float) -> torch.Tensor:
        """(bins, frames) for the content's frames [first, last).

        From strength 1 down to a half the content's pitch comes in, and from there to 0 the rest of it.
        """
        pitch, rest = min(1.0, 2 * (1 - strength)), max(0.0, 1 - 2 * strength)
        content = magnitude(self._stft(self._content, first, last))
        rows = torch.arange(first, last, device=content.device).clamp(max=len(self._frames.loudness) - 1)
        wanted = self._frames.in_context(rows)

        power, loudness, agreement = torch.zeros_like(content), *torch.zeros(2, len(rows), device=rows.device)
        for (frames, bank), share in zip(self._banks, self._shares, strict=True):
            matches = search(wanted, frames, _PITCH_WEIGHT * pitch**2)
            power += share * _transposed(bank[:, matches.frame], matches.steps).square()
            loudness += share * frames.loudness[matches.frame]
            agreement += share * matches.agreement
        matched, partials = power.sqrt(), pitch * (1 - agreement)
        fine = self._fine(content) ** partials * self._fine(matched) ** (1 - partials)
        hybrid = self._envelope(matched) * fine / self._envelope(fine)

        # The nearest frames follow the content's loudness only roughly, and a steady style's hardly at all.
        swing = wanted.loudness - self._frames.loudness.mean()
        followed = (self._usual_loudness + self._style_dynamics * swing).clamp(*self._loudness_range)
        loudness = torch.lerp(loudness, followed, _FOLLOWING)
        loudness += max(0.0, _LEAST_DYNAMICS * pitch - self._style_dynamics) * swing
        hybrid *= (loudness - self._analyser.log_mel(hybrid).mean(0)).exp()
        return content**rest * hybrid ** (1 - rest)

    def _envelope(self, magnitudes: torch.Tensor) -> torch.Tensor:
        return (self._smoothing @ magnitudes.square() + 1e-16).sqrt()

    def _fine(self, magnitudes: torch.Tensor) -> torch.Tensor:
        floored = magnitudes + FLOOR / 100  # gives digital silence a flat structure
        return floored / self._envelope(floored)


def _runs(frames: int) -> list[tuple[int, int]]:
    if frames <= _RUNS * _RUN_FRAMES:
        return [(0, frames)]
    starts = (run * (frames - _RUN_FRAMES) // (_RUNS - 1) for run in range(_RUNS))
    return [(start, start + _RUN_FRAMES) for start in starts]


def _transposed(magnitudes: torch.Tensor, steps: torch.Tensor) -> torch.Tensor:
    top = len(magnitudes) - 1
    source = torch.arange(top + 1, device=steps.device)[:, None] / 2 ** (steps / STEPS_PER_OCTAVE)
    below = source.long().clamp(max=top - 1)
    return torch.lerp(
        magnitudes.gather(0, below), magnitudes.gather(0, below + 1), (source - below).clamp(max=1)
    )
