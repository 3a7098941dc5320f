"""Segments for the translator: each batch from one domain, and the domains in turn."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from datamodules.loading.augmentation import detuned, recoloured
from datamodules.loading.base import AudioDataModule, Example
from datamodules.loading.chunks import normalised, read_normalised
from datamodules.loading.loader import Batch
from datamodules.splits import Splits
from datamodules.storage.dataset import Dataset, Item
from timbreworks.audio.clip import fit_length, resampled_length
from timbreworks.audio.level import rms
from timbreworks.generation.excitation import excitation_of

_MOST_VOICES = 12  # in a training segment. The faintest of any more are left out
_EXCITATION_BYTES = 250_000  # of a chunk, with many voices


class TranslatorDataModule(AudioDataModule):
    """Batches of one domain at a time, in turn. ``classes`` are all the model's domains, in its order."""

    validation_batch_size = 8

    def __init__(self, config: Any, dataset: Dataset, splits: Splits, classes: list[str]) -> None:
        super().__init__(config, dataset, splits, classes)
        self._model = config.model
        self._cropper = self.cropper(self._model.sample_rate, self._model.whole_frames(config.data.seconds))
        self._group_of = {items[0].label: number for number, items in enumerate(self._groups)}
        # An item is seconds long and a segment far shorter, so an epoch is counted in audio.
        seconds = sum(item.seconds for item in splits.train)
        steps = round(seconds / (config.data.seconds * config.data.batch_size))
        self.steps_per_epoch = max(len(self._groups), steps)
        self._excitations: dict[str, np.ndarray] = {}

    def training_groups(self) -> list[list[Item]]:
        by_domain = defaultdict(list)
        for item in self.splits.train:
            by_domain[item.label].append(item)
        return list(by_domain.values())

    def partners(self, item: Item) -> Sequence[Item]:
        return self._shufflers[self._group_of[item.label]].partners(item)

    def training_example(self, item: Item, random: np.random.Generator) -> Example:
        """The encoder is given `augmented`, and the decoder makes `wave`, from `voices` or from `past`.

        The noises are drawn here, row by row, so that they do not depend on the number of ranks.
        """
        rate, augment = self._model.sample_rate, self.config.augment
        example = (
            self._with_voices(item, random)
            if self._model.is_parallel
            else {"wave": self._segment(item, random)}
        )
        wave = example["wave"]
        out_of_tune = detuned(wave, rate, augment.detune_semitones, random)
        example["augmented"] = recoloured(out_of_tune, rate, augment.colour_db, random)
        if self._model.is_parallel:
            frames = example["voices"].shape[:2]
        else:
            example["past"], frames = (
                self._corrupted(wave, item, random),
                [len(wave) // self._model.frame_samples],
            )
        noise = augment.latent_noise * random.standard_normal((*frames, self._model.latents), np.float32)
        return example | {"domain": self.classes.index(str(item.label)), "latent_noise": noise}

    def validation_example(self, item: Item) -> Example:
        wave = fit_length(read_normalised(self.dataset, item, self._model.sample_rate), self._length(item))
        voices = {"voices": excitation_of(wave, self._model)} if self._model.is_parallel else {}
        return {"domain": self.classes.index(str(item.label)), "wave": wave} | voices

    def validation_group(self, item: Item) -> Hashable:
        """Padding would change the last latents, since the encoder looks ahead."""
        return item.label, self._length(item)

    def collate(self, examples: Sequence[Example]) -> Batch:
        """`domain` is one plain number, as reading it from a GPU would stall the step."""
        if self._model.is_parallel:  # silent voices make the rows alike, and change no loss
            most = max(len(example["voices"]) for example in examples)
            examples = [
                {
                    name: np.pad(value, ((0, most - len(value)), (0, 0), (0, 0)))
                    if np.ndim(value) == 3
                    else value
                    for name, value in example.items()
                }
                for example in examples
            ]
        return super().collate(examples) | {"domain": examples[0]["domain"]}

    def _length(self, item: Item) -> int:
        """In samples, cut to whole frames."""
        samples = resampled_length(item.frames, item.sample_rate, self._model.sample_rate)
        return max(1, samples // self._model.frame_samples) * self._model.frame_samples

    def _segment(self, item: Item, random: np.random.Generator) -> np.ndarray:
        return normalised(self.dataset, item, self._cropper.crop(item, random.random()))

    def _with_voices(self, item: Item, random: np.random.Generator) -> Example:
        """A segment, and the voices that sound in it. Notes are found in the whole chunk, and cached."""
        size, length = self._model.frame_samples, self._model.whole_frames(self.config.data.seconds)
        whole = normalised(self.dataset, item, self._cropper.whole(item))
        whole = fit_length(whole, max(len(whole), length))
        if (voices := self._excitations.get(item.key)) is None:
            voices = excitation_of(whole, self._model)
            if len(self._excitations) * _EXCITATION_BYTES < (self.config.data.cache_mb << 20) / 4:
                self._excitations[item.key] = voices
        first = int(random.integers((len(whole) - length) // size + 1))
        voices = voices[:, first : first + length // size]
        levels = voices[..., 0].sum(1)
        loudest = np.argsort(-levels, kind="stable")[: np.clip(np.count_nonzero(levels), 1, _MOST_VOICES)]
        return {"wave": whole[first * size :][:length], "voices": voices[loudest]}

    def _corrupted(self, wave: np.ndarray, item: Item, random: np.random.Generator) -> np.ndarray:
        """The decoder's view of the past. Only the latents can tell it the true note and level."""
        augment, partners = self.config.augment, self.partners(item)
        level, (hiss, decoy) = random.uniform(-1, 0.7), (random.random(2) ** 2).tolist()
        gain = 10 ** (level * abs(level) * augment.input_gain_db / 20)
        other = self._segment(partners[int(random.integers(len(partners)))], random)
        white = rms(wave) * random.standard_normal(len(wave), np.float32)
        return gain * wave + augment.input_noise * hiss * white + augment.input_decoy * decoy * other
