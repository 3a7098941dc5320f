"""Reading a prepared dataset on this machine's disk: what is in it, and single clips."""

import io
import json
import os
from array import array
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

from timbreworks.audio.clip import Clip
from timbreworks.errors import InputError
from timbreworks.text_files import read_versioned

DESCRIPTION_FILE, _INDEX_FILE = "dataset.json", "index.jsonl"
_FORMAT_VERSION = 1  # a test holds it to that of `datamodules`, which lies above this package
_FULL_SCALE = {"<i2": 32768.0, "<f4": 1.0}
_PLAYED_SECONDS = 20


@dataclass
class Census:
    """The index as arrays with a place for each clip, so that millions of clips fit."""

    keys: array = field(default_factory=lambda: array("q"))
    line_starts: array = field(default_factory=lambda: array("q"))
    seconds: array = field(default_factory=lambda: array("d"))
    places_by_class: dict[str | None, array] = field(default_factory=lambda: defaultdict(lambda: array("q")))
    splits_by_class: dict[str | None, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))
    sample_rates: Counter[int] = field(default_factory=Counter)


@dataclass(frozen=True)
class StoredDataset:
    id: str
    name: str
    path: Path  # resolved

    def description(self) -> dict[str, Any]:
        return read_versioned(self._own(DESCRIPTION_FILE), _FORMAT_VERSION)

    def census(self) -> Census:
        self.description()  # for its version
        index = self._own(_INDEX_FILE)
        return _census(index, index.stat().st_ctime_ns)

    def item(self, place: int, census: Census) -> dict[str, Any]:
        with self._own(_INDEX_FILE).open("rb") as file:
            file.seek(census.line_starts[place])
            return json.loads(file.readline())

    def clip(self, key: int) -> Clip:
        """The start of it."""
        census = self.census()
        try:
            item = self.item(int(np.flatnonzero(np.asarray(census.keys) == key)[0]), census)
            scale, frames = (
                _FULL_SCALE[item["dtype"]],
                min(item["frames"], _PLAYED_SECONDS * item["sample_rate"]),
            )
            stored = np.fromfile(self._own(item["shard"]), item["dtype"], frames, offset=item["offset"])
            if 0 < len(stored) == frames:
                return Clip(stored / np.float32(scale), int(item["sample_rate"]))
        except (OSError, LookupError, TypeError, ValueError):
            pass
        raise InputError(f"{self.path} has no whole clip {key}. `timbreworks data inspect` checks it.")

    def _own(self, name: str) -> Path:
        """No link, and no name in a damaged index, leads out of the folder."""
        if not (path := (self.path / name).resolve()).is_relative_to(self.path) or not path.is_file():
            raise InputError(f"{self.path} has no {name} of its own. Prepare the dataset again.")
        return path


def find_datasets(root: Path) -> list[Path]:
    """Those outside run folders."""
    found = []
    for folder, subfolders, files in os.walk(root):
        subfolders[:] = sorted(name for name in subfolders if not name.startswith("."))
        if DESCRIPTION_FILE in files:
            found.append(Path(folder))
        if DESCRIPTION_FILE in files or "run.json" in files:
            subfolders.clear()
    return found


def wav_bytes(clip: Clip) -> bytes:
    """In floats, which hold either kind of stored sample exactly."""
    file = io.BytesIO()
    soundfile.write(file, clip.samples, clip.sample_rate, "FLOAT", format="WAV")
    return file.getvalue()


@lru_cache(maxsize=8)
def _census(index: Path, stamp: int) -> Census:
    census, line_start = Census(), 0
    try:
        with index.open("rb") as file:
            for place, line in enumerate(file):
                item = json.loads(line.decode())
                census.keys.append(int(item["key"]))
                census.line_starts.append(line_start)
                census.seconds.append(item["frames"] / item["sample_rate"])
                census.places_by_class[item["label"]].append(place)
                split = str(item["split"]) if item["fold"] is None else f"fold {item['fold']}"
                census.splits_by_class[item["label"]][split] += 1
                census.sample_rates[item["sample_rate"]] += 1
                line_start += len(line)
    except (OSError, LookupError, TypeError, ValueError, ArithmeticError):
        raise InputError(f"{index} is damaged. Prepare the dataset again.") from None
    return census
