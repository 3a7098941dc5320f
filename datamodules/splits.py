"""Dividing clips by recording, so that no recording is in both training and testing."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from datamodules.corpora.entries import Entry
from datamodules.storage.dataset import Dataset, Item
from timbreworks.errors import InputError


def assign_splits(entries: Sequence[Entry], validation_share: float, test_share: float, seed: int) -> None:
    """Keep published folds or splits, and make splits where there are none. A lone one divides nothing."""
    has_folds = len({entry.fold for entry in entries} - {None}) > 1
    has_splits = len({entry.split or "train" for entry in entries}) > 1
    for entry in entries:
        entry.recording = entry.recording or entry.source
        entry.fold = entry.fold if has_folds else None
        entry.split = (entry.split or "train") if has_splits else "train"
    if not has_folds and not has_splits:
        for split, share in (("test", test_share), ("validation", validation_share / (1 - test_share))):
            remaining = [entry for entry in entries if entry.split == "train"]
            chosen = _draw_recordings(remaining, share, f"{seed} {split}")
            for entry in remaining:
                if entry.recording in chosen:
                    entry.split = split


@dataclass(frozen=True)
class Splits:
    train: list[Item]
    validation: list[Item]
    test: list[Item]

    @property
    def seconds(self) -> list[float]:
        return [sum(item.seconds for item in items) for items in (self.train, self.validation, self.test)]


def choose_splits(dataset: Dataset, test_fold: int | None, validation_share: float) -> Splits:
    """A run's view of a dataset. With no published validation split, one comes out of its training clips."""
    if test_fold is not None and test_fold not in dataset.folds:
        known = f"its folds are {', '.join(map(str, dataset.folds))}" if dataset.folds else "it has no folds"
        raise InputError(f"data.test_fold is {test_fold}, but {known}. Choose one of the dataset's, or null.")
    splits = Splits([], [], [])
    if test_fold is None and dataset.folds and not any(item.split == "test" for item in dataset.items):
        test_fold = dataset.folds[0]
    for item in dataset.items:
        if test_fold is not None and item.fold == test_fold:
            splits.test.append(item)
        elif test_fold is None or item.split != "test":
            getattr(splits, item.split).append(item)
    if splits.validation:
        return splits
    chosen = _draw_recordings(splits.train, validation_share, "inner validation")
    return Splits(
        [item for item in splits.train if item.recording not in chosen],
        [item for item in splits.train if item.recording in chosen],
        splits.test,
    )


def _draw_recordings(clips: Iterable[Entry | Item], share: float, salt: str) -> set[str]:
    """About `share` of each class's recordings: at least one where it has three, and never the last two."""
    labels = {str(clip.recording): clip.label for clip in clips}
    by_label = defaultdict(list)
    for recording, label in labels.items():
        by_label[label].append(recording)
    chosen: set[str] = set()
    for recordings in by_label.values():
        recordings.sort(key=lambda name: hashlib.sha256(ascii((salt, name)).encode()).digest())
        count = min(max(1, round(share * len(recordings))), len(recordings) - 2) if share else 0
        chosen.update(recordings[: max(count, 0)])
    return chosen
