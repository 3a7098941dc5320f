"""Cutting a long clip into stretches (the manual's chunks), so that memory stays flat."""

import math

import numpy as np
import torch

Span = tuple[int, int]
_MAX_LIFT = 1e3


def stretch_length(frames: int, longest: int, overlap: int) -> int:
    """The shortest equal stretches that cover the frames in as few pieces as `longest` allows."""
    count = max(1, math.ceil((frames - overlap) / (longest - overlap)))
    return math.ceil((frames + (count - 1) * overlap) / count)


def spans(frames: int, length: int, overlap: int) -> list[Span]:
    """Evenly spread stretches of one length. A clip shorter than that gets one, which runs past its end."""
    if frames <= length:
        return [(0, length)]
    count = math.ceil((frames - overlap) / (length - overlap))
    starts = (index * (frames - length) // (count - 1) for index in range(count))
    return [(start, start + length) for start in starts]


def slow_level(wave: torch.Tensor, hop: int, window_frames: int) -> torch.Tensor:
    """The RMS around each sample, over about a stretch, as a share of the whole clip's.

    Every stretch is held to the same style statistics, level included. So this curve is divided out first
    and put back after: quiet passages stay quiet, and the level has no step at a join.
    """
    samples = wave.numpy()
    blocks = np.pad(samples, (0, -len(samples) % hop)).reshape(-1, hop)
    power = np.einsum("fs,fs->f", blocks, blocks).astype(np.float64)
    window = np.hanning(window_frames | 1)

    def smooth(values: np.ndarray) -> np.ndarray:
        return np.convolve(values, window)[len(window) // 2 :][: len(values)]

    level = np.sqrt(smooth(power) / smooth(np.ones_like(power)) / power.mean())
    curve = torch.tensor(level, dtype=torch.float32)[None, None]
    return torch.nn.functional.interpolate(curve, scale_factor=hop, mode="linear")[0, 0, : len(wave)]


def levelled(wave: torch.Tensor, level: torch.Tensor) -> torch.Tensor:
    return wave / level.clamp(min=1 / _MAX_LIFT)
