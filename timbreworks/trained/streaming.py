"""A causal timbre model, played a block at a time."""

import numpy as np
import soxr
import torch

from timbreworks.audio.clip import fit_length, resampled_length
from timbreworks.errors import InputError
from timbreworks.models.harmonic.analysis import pitch_of
from timbreworks.models.harmonic.model import HarmonicAutoencoder, PlayConfig
from timbreworks.trained.pitch_counts import PitchCounts

FRAMES_AT_ONCE = 256  # more would fall out of the cache
_CLEAR_SOLO, _CLEAR_DB = 0.99, -20.0


class TimbreStream:
    """Block-wise resynthesis, from ``Timbre.stream``. Joined, its outputs equal ``resynth`` of the whole.

    Attributes:
        block_samples: The model works on whole blocks of this size, and holds the remainder back.
        latency_samples: The model's further delay. At another rate, a resampler adds its own.
    """

    def __init__(
        self, model: HarmonicAutoencoder, sample_rate: int, output_rate: int, config: PlayConfig
    ) -> None:
        self.sample_rate, self.output_rate = sample_rate, output_rate
        self.block_samples, self.latency_samples = model.config.hop_samples, model.latency
        self._model, self._config, self.pitch_counts = model, config, PitchCounts()
        self._start()

    def __call__(self, block: np.ndarray) -> np.ndarray:
        """Take mono float samples, any number of them, and return all the output that is ready."""
        samples = np.asarray(block)
        if samples.ndim != 1 or (samples.size and samples.dtype.kind != "f"):
            raise InputError("A block is one dimension of floating-point samples. Mix it to mono first.")
        # A resampler would spread one NaN over all its neighbours.
        samples = np.nan_to_num(samples.clip(-1e6, 1e6), nan=0).astype(np.float32)
        self._taken += len(samples)
        return self._played(samples, is_last=False)

    def flush(self) -> np.ndarray:
        """Return the rest of the output. The stream then starts afresh."""
        left = resampled_length(self._taken, self.sample_rate, self.output_rate) - self._given
        rest = fit_length(self._played(np.zeros(0, np.float32), is_last=True), left if self._taken else 0)
        self._start()
        return rest

    def _start(self) -> None:
        rate = self._model.config.sample_rate
        self._inward, self._outward = _resampler(self.sample_rate, rate), _resampler(rate, self.output_rate)
        self._state, self._waiting = self._model.initial_state(), np.zeros(0, np.float32)
        self._taken = self._given = 0
        self._unskipped = self.latency_samples

    @torch.inference_mode()
    def _played(self, samples: np.ndarray, is_last: bool) -> np.ndarray:
        hop, device = self.block_samples, self._state["history"].device
        waiting = np.concatenate([self._waiting, _resampled(self._inward, samples, is_last)])
        if is_last:
            waiting = np.pad(waiting, (0, self.latency_samples + hop))
        whole, step = len(waiting) // hop * hop, FRAMES_AT_ONCE * hop
        self._waiting, parts = waiting[whole:], [waiting[:0]]
        for first in range(0, whole, step):
            audio = torch.from_numpy(waiting[first : min(first + step, whole)]).to(device)
            made, self._state, analysis = self._model.play(audio[None], self._state, self._config)
            parts.append(made[0].cpu().numpy())
            is_clear = (analysis.solo > _CLEAR_SOLO) & (analysis.loudness > _CLEAR_DB)
            self.pitch_counts.add(
                pitch_of(analysis.hertz)[0].cpu().numpy() + 12 * self._config.octaves,
                is_clear[0].cpu().numpy(),
            )
        result = np.concatenate(parts)
        result, self._unskipped = result[self._unskipped :], max(0, self._unskipped - len(result))
        result = _resampled(self._outward, result, is_last)
        self._given += len(result)
        return result


def _resampler(before: int, after: int) -> soxr.ResampleStream | None:
    return None if before == after else soxr.ResampleStream(before, after, 1)


def _resampled(resampler: soxr.ResampleStream | None, samples: np.ndarray, is_last: bool) -> np.ndarray:
    return resampler.resample_chunk(samples, is_last) if resampler else samples
