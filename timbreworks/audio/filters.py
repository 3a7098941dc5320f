"""Matrices that regroup STFT bins: mel bands, pitch classes and a logarithmic frequency axis.

The first two equal librosa's, and a test holds them to it. Importing `librosa.filters` compiles for over 20 s
on a new machine, which would be most of a user's first command.
"""

import functools

import numpy as np
import torch

# Slaney's mel scale is linear up to 1 kHz, and logarithmic above.
_KNEE_HZ, _KNEE_MEL, _MELS_PER_LOG_UNIT = 1000.0, 15.0, 27 / np.log(6.4)
_A0_HZ, _CHROMA_CENTRE_OCTAVE, _CHROMA_OCTAVE_SPREAD = 27.5, 5.0, 2.0


@functools.cache
def mel_filters(sample_rate: int, n_fft: int, bands: int) -> torch.Tensor:
    """(bands, bins). Each row sums to one, so white noise has the same level in every band."""
    top = sample_rate / 2 / _KNEE_HZ
    mels = np.linspace(0, _KNEE_MEL * min(top, 1) + _MELS_PER_LOG_UNIT * np.log(max(top, 1)), bands + 2)
    edges = _KNEE_HZ * np.where(
        mels < _KNEE_MEL, mels / _KNEE_MEL, np.exp((mels - _KNEE_MEL) / _MELS_PER_LOG_UNIT)
    )
    hertz = np.fft.rfftfreq(n_fft, 1 / sample_rate)
    triangles = [np.interp(hertz, edges[band : band + 3], [0, 1, 0]) for band in range(bands)]
    filters = np.array(triangles, np.float32)
    sums = filters.sum(1, float, keepdims=True)
    return torch.from_numpy((filters / np.where(sums > 0, sums, 1)).astype(np.float32))


@functools.cache
def chroma_filters(sample_rate: int, n_fft: int, classes: int = 12) -> torch.Tensor:
    """(classes, bins) from C up, weighted toward the octaves where melodies lie."""
    octaves = np.log2(np.arange(1, n_fft // 2 + 2) * sample_rate / n_fft / _A0_HZ)
    octaves = np.insert(octaves, 0, octaves[0] - 1.5)  # 0 Hz has no pitch, so it is spread over all classes
    widths, octaves = np.maximum(classes * np.diff(octaves), 1), octaves[:-1]
    steps_above_a = np.arange(classes)[:, None] + 3 * (classes // 12)
    distances = (classes * octaves - steps_above_a + classes / 2) % classes - classes / 2
    bumps = np.exp(-2 * np.square(distances / widths))
    weights = np.exp(-np.square((octaves - _CHROMA_CENTRE_OCTAVE) / _CHROMA_OCTAVE_SPREAD) / 2)
    return torch.from_numpy(np.float32(bumps / np.linalg.norm(bumps, axis=0) * weights))


def log_frequency_filters(
    bins: int, lowest_bin: float, bands: int | None
) -> tuple[torch.Tensor, torch.Tensor]:
    """Ellis's remap (bands, bins) and its inverse, the transpose weighted by each band's width.

    With no `bands`, there are just enough for the top two to lie one bin apart, and the remap loses
    nothing above `lowest_bin`. With fewer, the sinc widens, so high bands blur and do not alias.
    """
    top = bins - 1
    bands = bands or int(np.ceil(np.log(top / lowest_bin) / np.log(top / (top - 1)))) + 1
    centres = np.geomspace(lowest_bin, top, bands)[:, None]
    widths = np.gradient(centres, axis=0)
    blur = np.maximum(widths, 1)
    forward = np.sinc((np.arange(bins) - centres) / blur) / blur
    inverse = (forward * widths).T
    return torch.tensor(forward, dtype=torch.float32), torch.tensor(inverse, dtype=torch.float32)


def triangles(places: torch.Tensor, count: int) -> torch.Tensor:
    """(places, count): the weights of linear interpolation between points 0 to count - 1."""
    return (1 - (places.clamp(0, count - 1)[:, None] - torch.arange(count)).abs()).clamp(min=0)
