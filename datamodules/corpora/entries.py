"""What every layout yields."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

SPLITS = ("train", "validation", "test")
_SPLIT_NAMES = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("validation", "valid", "val", "dev"), "validation"),
    **dict.fromkeys(("test", "testing", "eval", "evaluation"), "test"),
}


@dataclass(slots=True)
class Entry:
    """One clip that is yet to be decoded. Its repr goes into a dataset's `plan`, so the fields must stay."""

    source: str  # its name for people, relative to the corpus
    path: str
    label: str | None = None
    recording: str | None = None  # clips of one recording share a split; by default each is its own
    split: str | None = None
    fold: int | None = None
    details: dict[str, Any] | None = None  # kept in the shard's JSON member
    seconds: tuple[float, float] | None = None  # the part of the file to keep
    member: tuple[int, int] | None = None  # its offset and size, where the file is an archive
    may_be_cut: bool = False  # the file may hold just that part already


@dataclass(frozen=True, slots=True)
class Skipped:
    file: str
    reason: str  # completes the sentence "This file ..."


def split_named(name: str) -> str | None:
    return _SPLIT_NAMES.get(name.strip().lower())


def split_within(name: str | Path) -> str | None:
    """The split that a name such as `nsynth-valid` or `train_data` speaks of, by its last such word."""
    found = [split for word in re.split(r"[\W_\d]+", str(name)) if (split := split_named(word))]
    return found[-1] if found else None
