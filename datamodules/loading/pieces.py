"""Recordings of any length as pieces of about one length, so that every second is heard about as often."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import TypeVar

import numpy as np

from datamodules.loading.config import DataConfig
from datamodules.splits import Parts, choose_parts
from datamodules.storage.dataset import Dataset, Item
from timbreworks.audio.level import WORKING_RMS, Moments

Thing = TypeVar("Thing")
_PIECE_SECONDS = 8.0
_SHORTEST_HELD_OUT_SECONDS = 0.1
_FEW_RECORDINGS = 20
_READ_FRAMES = 1 << 22


def pieces_of(dataset: Dataset, config: DataConfig, is_wanted: Callable[[Item], bool]) -> Parts:
    """The wanted recordings, with those for training cut up. Where they are few, none is spared whole."""
    published, drawn = (
        choose_parts(dataset, config.test_fold, share) for share in (0, config.validation_share)
    )
    is_plenty = len({item.recording for item in published.train if is_wanted(item)}) >= _FEW_RECORDINGS
    parts = drawn if is_plenty else published
    train, validation, test = (
        list(filter(is_wanted, part)) for part in (parts.train, parts.validation, parts.test)
    )
    if not validation:
        train, validation = hold_out_middles(train, config.validation_share)
    return Parts(cut_up(train), validation, test)


def cut_up(items: Iterable[Item], seconds: float = _PIECE_SECONDS) -> list[Item]:
    pieces = []
    for item in items:
        edges = np.linspace(0, item.frames, 1 + math.ceil(item.seconds / seconds)).astype(int)
        pieces += [item.part(first, last) for first, last in pairwise(edges.tolist())]
    return pieces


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


class Leveller:
    """Brings a piece to the level that it has when its whole file is at the working level."""

    def __init__(self, dataset: Dataset) -> None:
        self._dataset, self._wholes = dataset, {item.key: item for item in dataset.items}
        self._moments: dict[str, Moments] = {}

    def __call__(self, piece: Item, samples: np.ndarray) -> np.ndarray:
        if (moments := self._moments.get(piece.whole_key)) is None:
            whole = self._wholes[piece.whole_key]
            starts = range(0, whole.frames, _READ_FRAMES)
            moments = Moments.of(self._dataset.samples(whole, first, _READ_FRAMES) for first in starts)
            self._moments[whole.key] = moments
        return moments.at_rms(samples, WORKING_RMS)
