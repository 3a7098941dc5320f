"""A causal timbre model as one step of fixed shapes, and the check of any export of that step."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import nn

from timbreworks.audio.synthetic import melody
from timbreworks.errors import TimbreworksError
from timbreworks.models.harmonic.model import HarmonicAutoencoder, PlayConfig

_TOLERANCE = 1e-3


class BlockStep(nn.Module):
    """`audio` (1, block) and `state` (1, size) to the same two. The first state is zeros."""

    def __init__(self, model: HarmonicAutoencoder, config: PlayConfig) -> None:
        super().__init__()
        self.model, self._config = model, config
        self.block_samples, self.state_size = model.config.hop_samples, sum(model.state_sizes.values())
        self.eval()

    def forward(self, audio: torch.Tensor, state: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        sizes = self.model.state_sizes
        named = dict(zip(sizes, state.split(list(sizes.values()), 1), strict=True))
        made, named = self.model(audio, named, self._config)
        return made, torch.cat([named[name] for name in sizes], 1)

    def examples(self) -> tuple[torch.Tensor, torch.Tensor]:
        return torch.zeros(1, self.block_samples), torch.zeros(1, self.state_size)

    def facts(self) -> dict[str, Any]:
        rate, latency = self.model.config.sample_rate, self.model.latency
        return {"sample_rate": rate, "block_samples": self.block_samples, "latency_samples": latency}

    def checked(self, exported: Callable[[np.ndarray], np.ndarray]) -> float:
        """Gives the export a probe, a block (1, samples) at a time. The model gets it all at once."""
        audio = probe(self.model.config.sample_rate)
        blocks = audio[: len(audio) // self.block_samples * self.block_samples].reshape(
            -1, 1, self.block_samples
        )
        wanted = self.model(torch.from_numpy(blocks.reshape(1, -1)), None, self._config)[0].numpy()
        return checked_difference(np.concatenate([exported(block) for block in blocks], 1), wanted)


def probe(sample_rate: int) -> np.ndarray:
    """Two seconds: a tune, a chord, noise and silence."""
    tune = melody("reed", [55, 67, 62], [1, 1, 2]).at_rate(sample_rate)
    chord = np.mean([melody("flute", [pitch], [2]).at_rate(sample_rate) for pitch in (60, 64, 70)], 0)
    noise = 0.02 * np.random.default_rng(0).standard_normal(sample_rate // 4)
    return np.concatenate([tune, chord, noise, 0 * noise]).astype(np.float32)


def checked_difference(found: np.ndarray, wanted: np.ndarray) -> float:
    difference = float(np.abs(found - wanted).max())
    if not difference <= _TOLERANCE:
        raise TimbreworksError(
            f"The export differs from the model by up to {difference:.2g}, so nothing was written. Export it "
            "as .safetensors, or try the library versions in constraints.txt."
        )
    return difference
