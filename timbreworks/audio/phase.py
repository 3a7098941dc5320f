"""From magnitudes back to a waveform."""

import math
from collections.abc import Callable

import numpy as np
import torch

from timbreworks.audio.stft import BLOCK_FRAMES, Stft, magnitude

_MOMENTUM = 0.99
_CONTEXT_WINDOWS = 4

# Complex (bins, frames) whose angles start the frames in [first, last).
PhaseStart = Callable[[int, int], torch.Tensor]


def griffin_lim(
    magnitudes: torch.Tensor, stft: Stft, length: int, start: PhaseStart, iterations: int
) -> torch.Tensor:
    """Fast Griffin-Lim (Perraudin and others, 2013) from (bins, frames) to (length,).

    Blocks of frames are solved in turn, so memory does not grow with the length. Each block holds its
    first frames at the values that the block before gave them, which makes the join exact.
    """
    frames, hop = magnitudes.shape[1], stft.hop_samples
    reach = math.ceil(stft.n_fft / hop)
    context = _CONTEXT_WINDOWS * reach
    wave = magnitudes.new_zeros(length)
    held = torch.zeros(stft.bins, 0, dtype=torch.complex64, device=magnitudes.device)
    step = max(BLOCK_FRAMES, 2 * context)
    for fresh in range(0, frames, step):
        first, last = fresh - held.shape[1], min(fresh + step + context, frames)
        end = length if last == frames else (last - 1) * hop
        samples = end - first * hop
        spectrum = refined(magnitudes[:, first:last], start(first, last), stft, samples, iterations, held)
        skip = reach * hop if first else 0  # earlier samples also need frames from before this block
        wave[first * hop + skip : end] = stft.inverse(spectrum, samples)[skip:]
        held = spectrum[:, fresh + step - context - first : fresh + step - first]
    return wave


def refined(
    target: torch.Tensor,
    estimate: torch.Tensor,
    stft: Stft,
    samples: int,
    iterations: int,
    held: torch.Tensor | None = None,
) -> torch.Tensor:
    """A spectrum with the target's magnitudes. Each iteration carries a change one window further."""
    target = target.T.contiguous().T  # the STFT's own memory order

    def with_target_magnitudes(spectrum: torch.Tensor) -> torch.Tensor:
        spectrum = spectrum + 1e-8  # a zero has no angle to keep
        spectrum *= target / magnitude(spectrum)
        if held is not None:
            spectrum[:, : held.shape[1]] = held
        return spectrum

    previous = None
    for _ in range(iterations):
        rebuilt = stft(stft.inverse(with_target_magnitudes(estimate), samples), 0, target.shape[1])
        estimate = rebuilt if previous is None else rebuilt.sub(previous, alpha=_MOMENTUM / (1 + _MOMENTUM))
        previous = rebuilt
    return with_target_magnitudes(estimate)


def spsi_angles(magnitudes: torch.Tensor, stft: Stft) -> torch.Tensor:
    """Single-pass spectrogram inversion (Beauregard and others, 2015): angles for (bins, frames).

    Each peak's phase advances by its interpolated frequency, and the bins on its slopes lock to it.
    """
    bins = np.arange(stft.bins)
    angles = np.empty(magnitudes.shape[::-1], dtype=np.float32)
    phase = np.zeros(stft.bins)
    for index, frame in enumerate(magnitudes.T.cpu().numpy()):
        level = np.log(frame.astype(np.float64) + 1e-12)
        left, middle, right = level[:-2], level[1:-1], level[2:]
        at = np.flatnonzero((middle > left) & (middle >= right))
        if len(at):
            offsets = 0.5 * (left[at] - right[at]) / (left[at] - 2 * middle[at] + right[at])
            peaks = at + 1
            advanced = phase[peaks] + 2 * np.pi * (peaks + offsets) * stft.hop_samples / stft.n_fft
            nearest = np.searchsorted((peaks[:-1] + peaks[1:]) / 2, bins)
            phase = advanced[nearest] % (2 * np.pi)
        # `phase` is at the window's centre; the FFT counts from its start, half a turn a bin away.
        angles[index] = phase + np.pi * (bins % 2)
    return torch.from_numpy(angles).T.to(magnitudes.device)
