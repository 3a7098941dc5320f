"""The timbre autoencoder as a LightningModule."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np
import torch

from datamodules.loading.timbre import TimbreDataModule
from lightning_modules.base import StepModule, Tensors
from lightning_modules.timbre.task import TimbreConfig
from timbreworks.audio.clip import Clip, fit_length
from timbreworks.audio.level import WORKING_RMS, at_rate_and_rms
from timbreworks.audio.stream import Stream
from timbreworks.audio.synthetic import melody
from timbreworks.models.timbre import TimbreAutoencoder
from timbreworks.trained.resynthesis import ResynthConfig, resynthesised

_EXAMPLE_SECONDS = 4


class TimbreModule(StepModule):
    model: TimbreAutoencoder

    def __init__(
        self,
        config: TimbreConfig,
        model: TimbreAutoencoder,
        pitches: Callable[[], tuple[float, float] | None],
    ) -> None:
        """`pitches` gives the training audio's range. Only the rank that exports has to measure it."""
        super().__init__(config, model)
        self._pitches = pitches

    def training_metrics(self, tensors: Tensors) -> Tensors:
        return {"loss": self.model.errors(tensors["heard"], tensors["wave"])}

    def validation_metrics(self, example: np.ndarray) -> dict[str, float]:
        samples = fit_length(example, max(len(example), self.model.config.samples_for(1)))
        wave = torch.from_numpy(samples).to(self.device)[None]
        return {"loss": float(self.model.errors(wave, wave))}

    def audio_examples(self, data: TimbreDataModule) -> dict[str, Clip]:
        rate, items = self.model.config.sample_rate, data.parts.validation or data.parts.train
        original = data.validation_example(max(items, key=lambda item: item.seconds))[
            : _EXAMPLE_SECONDS * rate
        ]
        middle = round(np.mean(self._pitches() or 64))
        tune = melody("reed", [middle + step for step in (-5, -1, 2, 7, 4, 0)], [2, 2, 2, 3, 1, 4])
        played = {"reconstruction": original, "melody": at_rate_and_rms(tune, rate, WORKING_RMS)}
        return {"original": Clip(original, rate)} | {
            name: resynthesised(self.model, Stream.of(Clip(samples, rate)), ResynthConfig()).whole()
            for name, samples in played.items()
        }

    def description(self) -> dict[str, Any]:
        return {"model": asdict(self.model.config), "pitch_range": self._pitches()}
