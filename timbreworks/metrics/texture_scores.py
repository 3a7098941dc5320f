"""How like its sources a texture sounds, and how far it is from being a copy of them."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F

from timbreworks.audio.clip import Clip
from timbreworks.metrics.scores import SAME_SOUND
from timbreworks.metrics.spectral import LEVEL_RATE, Gaussian, log_mel, unit_wave

_WINDOW_FRAMES = 100  # a second
_MOST_WINDOWS = 32


class TextureScorer:
    """`style_score` is 0 for white noise and 1 for the sources. `novelty` is 0 for any excerpt of them."""

    def __init__(self, sources: Sequence[Clip], weights: Sequence[float] | None = None) -> None:
        self._sources = [log_mel(unit_wave(source)) for source in sources]
        self._style = Gaussian.of(self._sources, weights)
        noise = torch.randn(5 * LEVEL_RATE, generator=torch.Generator().manual_seed(0))
        self._noise_distance = max(Gaussian.of([log_mel(noise)]).distance(self._style), SAME_SOUND)

    def __call__(self, result: Clip) -> dict[str, float]:
        levels = log_mel(unit_wave(result))
        style = 1 - Gaussian.of([levels]).distance(self._style) / self._noise_distance
        width = min(_WINDOW_FRAMES, *(clip.shape[1] for clip in (levels, *self._sources)))
        windows = levels.unfold(1, width, width).transpose(0, 1)
        windows = windows[:: -(-len(windows) // _MOST_WINDOWS)]
        similarity = torch.stack([_best_correlations(windows, source) for source in self._sources]).amax(0)
        return {"style_score": style, "novelty": float(1 - similarity.clamp(0, 1).mean())}


def _best_correlations(windows: torch.Tensor, source: torch.Tensor) -> torch.Tensor:
    """Of each (bands, frames) window with the source at any time, once each band's mean is taken away."""
    windows, width = (windows - windows.mean(2, keepdim=True)).double(), windows.shape[2]
    source = (source - source.mean(1, keepdim=True)).double()
    variance = F.avg_pool1d(source.square(), width, 1) - F.avg_pool1d(source, width, 1).square()
    norms = windows.flatten(1).norm(dim=1, keepdim=True) * (width * variance.sum(0)).clamp(min=0).sqrt()
    return (F.conv1d(source.float(), windows.float()) / norms.clamp(min=1e-3)).amax(1)
