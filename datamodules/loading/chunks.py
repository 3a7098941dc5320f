"""Recordings of any length as chunks of about one length, so that every second is drawn about as often."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import TypeVar

import numpy as np

from datamodules.loading.config import DataConfig
from datamodules.splits import Splits, choose_splits
from datamodules.storage.dataset import Dataset, Item
from timbreworks.audio.level import WORKING_RMS

Thing = TypeVar("Thing")
_CHUNK_SECONDS = 8.0
_SHORTEST_HELD_OUT_SECONDS = 0.1
_FEW_RECORDINGS = 20


def chunked_splits(dataset: Dataset, config: DataConfig, is_wanted: Callable[[Item], bool]) -> Splits:
    """The wanted recordings, with those for training in chunks. Of a few, none is held out whole."""
    published, drawn = (
        choose_splits(dataset, config.test_fold, share) for share in (0, config.validation_share)
    )
    is_plenty = len({item.recording for item in published.train if is_wanted(item)}) >= _FEW_RECORDINGS
    splits = drawn if is_plenty else published
    train, validation, test = (
        list(filter(is_wanted, part)) for part in (splits.train, splits.validation, splits.test)
    )
    if not validation:
        train, validation = hold_out_middles(train, config.validation_share)
    return Splits(in_chunks(train), validation, test)


def in_chunks(items: Iterable[Item], seconds: float = _CHUNK_SECONDS) -> list[Item]:
    chunks = []
    for item in items:
        edges = np.linspace(0, item.frames, 1 + math.ceil(item.seconds / seconds)).astype(int)
        chunks += [item.part(first, last) for first, last in pairwise(edges.tolist())]
    return chunks


def hold_out_middles(items: Iterable[Item], share: float) -> tuple[list[Item], list[Item]]:
    """What is left of the items, and the middle share of each. For recordings too few to spare one.

    The middle, because a recording's end is seldom like the rest of it.
    """
    left, middles = [], []
    for item in items:
        first, last = round(item.frames * (1 - share) / 2), round(item.frames * (1 + share) / 2)
        if first and share * item.seconds >= _SHORTEST_HELD_OUT_SECONDS:
            left += [item.part(0, first), item.part(last, item.frames)]
            middles.append(item.part(first, last))
        else:
            left.append(item)
    return left, middles


def evenly_spread(things: Sequence[Thing], most: int) -> list[Thing]:
    count = min(most, len(things))
    return [things[(2 * number + 1) * len(things) // (2 * count)] for number in range(count)]


def normalised(dataset: Dataset, chunk: Item, samples: np.ndarray) -> np.ndarray:
    """A chunk's samples at the level that they have when their whole file is at the working level."""
    return dataset.moments(chunk).at_rms(samples, WORKING_RMS)


def read_normalised(dataset: Dataset, chunk: Item, sample_rate: int) -> np.ndarray:
    return normalised(dataset, chunk, dataset.at_rate(chunk, sample_rate))
