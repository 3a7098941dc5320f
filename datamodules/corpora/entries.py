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


@dataclass(slots=True)  # its repr goes into a dataset's `plan`, so the fields must stay
class Entry:
    """One clip of a corpus, before it is decoded.

    Attributes:
        source: Its name in messages and in the index, relative to the corpus.
        path: Its file.
        label: Its class or domain.
        recording: Clips with the same value share a split. By default each has its own.
        split: ``"train"``, ``"validation"`` or ``"test"``. By default one is drawn.
        fold: Its cross-validation fold.
        details: Further fields for the shard's JSON member.
        seconds: The start and end of the part to keep.
        member: Its offset and size, where the file is an archive.
        may_be_cut: Whether the file may hold just the part ``seconds`` already.
    """

    source: str
    path: str
    label: str | None = None
    recording: str | None = None
    split: str | None = None
    fold: int | None = None
    details: dict[str, Any] | None = None
    seconds: tuple[float, float] | None = None
    member: tuple[int, int] | None = None
    may_be_cut: bool = False


@dataclass(frozen=True, slots=True)
class Skipped:
    """A file that a layout leaves out.

    Attributes:
        file: Its name, relative to the corpus.
        reason: The end of the sentence "This file ...".
    """

    file: str
    reason: str


def split_named(name: str) -> str | None:
    return _SPLIT_NAMES.get(name.strip().lower())


def split_within(name: str | Path) -> str | None:
    """The split that a name such as `nsynth-valid` or `train_data` speaks of, by its last such word."""
    found = [split for word in re.split(r"[\W_\d]+", str(name)) if (split := split_named(word))]
    return found[-1] if found else None
