"""The objective of the study `bandwidth`. Verma and Smith only look at the spectrograms."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from timbreworks.audio.clip import Clip
from timbreworks.audio.read import read_clip
from timbreworks.metrics.spectral import LEVEL_RATE, unit_wave

_POWER_SHARE = 0.99
_LOWEST_HZ = 20.0
_LEAST_OCTAVES = 0.25  # a content as wide as its style is no distance to measure by


def bandwidth_hz(clip: Clip) -> float:
    """The frequency under which nearly all the power lies, of that under 8 kHz."""
    wave = unit_wave(clip).numpy()
    power = np.cumsum(np.abs(np.fft.rfft(wave)).astype(np.float64) ** 2)
    return max(float(np.searchsorted(power, _POWER_SHARE * power[-1])) * LEVEL_RATE / len(wave), _LOWEST_HZ)


def bandwidth_gain(result: Mapping[str, Any]) -> float:
    """The share removed of the octaves between the content's bandwidth and the style's."""
    content, style = (bandwidth_hz(read_clip(path, max_seconds=math.inf)) for path in result["inputs"])
    samples = result["samples"]
    found = bandwidth_hz(Clip(samples.reshape(len(samples), -1).mean(1), result["sample_rate"]))
    return 1 - abs(math.log2(found / style)) / max(abs(math.log2(content / style)), _LEAST_OCTAVES)
