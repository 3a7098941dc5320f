"""Audio in memory."""

from dataclasses import dataclass

import numpy as np
import soxr


@dataclass(frozen=True, eq=False)
class Clip:
    """Audio in memory.

    Attributes:
        samples: Float32 (frames,). Only a finished result may be (frames, channels).
        sample_rate: In hertz.
        name: What messages call it.
    """

    samples: np.ndarray
    sample_rate: int
    name: str = "audio"

    @property
    def seconds(self) -> float:
        return len(self.samples) / self.sample_rate

    def at_rate(self, sample_rate: int) -> np.ndarray:
        return resample(self.samples, self.sample_rate, sample_rate)


def resampled_length(frames: int, from_rate: int, to_rate: int) -> int:
    return max(1, round(frames * to_rate / from_rate))


def resample(samples: np.ndarray, from_rate: int, to_rate: int) -> np.ndarray:
    if from_rate == to_rate:
        return samples
    length = resampled_length(len(samples), from_rate, to_rate)
    return fit_length(soxr.resample(samples, from_rate, to_rate), length)


def fit_length(samples: np.ndarray, length: int) -> np.ndarray:
    """Cut the end off, or add silence to it."""
    return samples[:length] if len(samples) >= length else np.pad(samples, (0, length - len(samples)))
