"""Segments for the translator: each batch from one domain, and the domains in turn."""

import numpy as np
import torch

from datamodules.config import TranslatorAugmentConfig, TranslatorDataConfig
from datamodules.crops import Cropper
from datamodules.dataset import Dataset, Item
from datamodules.distortions import detuned, recoloured
from datamodules.pieces import Leveller
from datamodules.splits import Parts
from datamodules.steps import Example, StepDataModule
from timbreworks.audio import mu_law
from timbreworks.audio.clip import fit_length
from timbreworks.audio.level import WORKING_RMS
from timbreworks.models.wavenet import TranslatorModelConfig


class TranslatorDataModule(StepDataModule):
    """Items are labelled with their domains. `domains` are all that the model has, in its order."""

    def __init__(
        self,
        dataset: Dataset,
        parts: Parts,
        domains: list[str],
        model: TranslatorModelConfig,
        config: TranslatorDataConfig,
        augment: TranslatorAugmentConfig,
        seed: int,
        accumulate: int,
    ) -> None:
        super().__init__(parts, config, seed, accumulate)
        self._dataset, self._levelled = dataset, Leveller(dataset)
        self._domains, self._model, self._augment = domains, model, augment
        self._items = {domain: [item for item in parts.train if item.label == domain] for domain in domains}
        self._turns = [items for items in self._items.values() if items]
        length = model.whole_frames(config.seconds)
        self._cropper = Cropper(dataset, model.sample_rate, length, False, config.cache_mb << 20)

    def items_at(self, step: int) -> list[Item]:
        rounds, turn = divmod(step - 1, len(self._turns))
        return self.nth_batch(self._turns[turn], rounds)

    def training_example(self, item: Item, random: np.random.Generator) -> Example:
        """The decoder predicts `wave` (samples,), and the encoder is given `heard` (samples,).

        The noises are drawn here, row by row, so that they do not depend on the number of ranks.
        """
        rate, augment = self._model.sample_rate, self._augment
        wave = self._segment(item, random)
        heard = recoloured(
            detuned(wave, rate, augment.detune_semitones, random), rate, augment.colour_db, random
        )
        latents = (len(wave) // self._model.frame_samples, self._model.latents)
        return {
            "domain": np.array(self._domains.index(str(item.label))),
            "wave": wave,
            "heard": heard,
            "input_noise": self._input_noise(item, random) + self._level_change(wave, random),
            "latent_noise": augment.latent_noise * random.standard_normal(latents, np.float32),
        }

    def validation_example(self, item: Item) -> tuple[np.ndarray, int]:
        """Samples in whole frames, and their domain's number."""
        samples, frame = self._dataset.at_rate(item, self._model.sample_rate), self._model.frame_samples
        samples = fit_length(self._levelled(item, samples), max(1, len(samples) // frame) * frame)
        return samples, self._domains.index(str(item.label))

    def _segment(self, item: Item, random: np.random.Generator) -> np.ndarray:
        return self._levelled(item, self._cropper.crop(item, random.random()))

    def _level_change(self, wave: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """For the decoder's view of the past. One that only copies its past level cannot revive a note."""
        draw = random.uniform(-1, 0.7)
        gain = 10 ** (draw * abs(draw) * self._augment.input_gain_db / 20)
        before, after = (mu_law.to_values(mu_law.to_codes(torch.from_numpy(wave) * by)) for by in (1, gain))
        return (after - before).numpy()

    def _input_noise(self, item: Item, random: np.random.Generator) -> np.ndarray:
        """For that view too. Only the latents can tell it which of two notes is true."""
        items, (hiss, decoy) = self._items[str(item.label)], (random.random(2) ** 2).tolist()
        other = self._segment(items[random.integers(len(items))], random)
        white = random.standard_normal(len(other), np.float32)
        return (
            self._augment.input_noise * hiss * white + self._augment.input_decoy * decoy / WORKING_RMS * other
        )
