"""Segments for the translator: each batch from one domain, and the domains in turn."""

import numpy as np

from datamodules.loading.augmentation import detuned, recoloured
from datamodules.loading.config import TranslatorAugmentConfig, TranslatorDataConfig
from datamodules.loading.crops import Cropper
from datamodules.loading.pieces import Leveller
from datamodules.loading.steps import Example, StepDataModule
from datamodules.splits import Parts
from datamodules.storage.dataset import Dataset, Item
from timbreworks.audio.clip import fit_length
from timbreworks.audio.level import rms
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
        """The decoder predicts `wave` from `past`, and the encoder is given `heard`. All are (samples,).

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
            "past": self._disturbed(wave, item, random),
            "latent_noise": augment.latent_noise * random.standard_normal(latents, np.float32),
        }

    def validation_example(self, item: Item) -> tuple[np.ndarray, int]:
        """Samples in whole frames, and their domain's number."""
        samples, frame = self._dataset.at_rate(item, self._model.sample_rate), self._model.frame_samples
        samples = fit_length(self._levelled(item, samples), max(1, len(samples) // frame) * frame)
        return samples, self._domains.index(str(item.label))

    def _segment(self, item: Item, random: np.random.Generator) -> np.ndarray:
        return self._levelled(item, self._cropper.crop(item, random.random()))

    def _disturbed(self, wave: np.ndarray, item: Item, random: np.random.Generator) -> np.ndarray:
        """The decoder's view of the past. Only the latents can tell it the true note and level."""
        augment, items = self._augment, self._items[str(item.label)]
        level, (hiss, decoy) = random.uniform(-1, 0.7), (random.random(2) ** 2).tolist()
        gain = 10 ** (level * abs(level) * augment.input_gain_db / 20)
        other = self._segment(items[random.integers(len(items))], random)
        white = rms(wave) * random.standard_normal(len(wave), np.float32)
        return gain * wave + augment.input_noise * hiss * white + augment.input_decoy * decoy * other
