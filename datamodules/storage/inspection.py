"""What a dataset holds, and whether its shards are still as they were written."""

import hashlib
from array import array
from collections import Counter
from typing import Any

import numpy as np

from datamodules.storage.dataset import Dataset
from timbreworks.errors import InputError
from timbreworks.progress import Progress

_COUNTED = {"sample_rates": "sample_rate", "classes": "label", "splits": "split", "folds": "fold"}


def inspect(dataset: Dataset) -> dict[str, Any]:
    counts: dict[str, Counter[Any]] = {name: Counter() for name in _COUNTED}
    seconds, recordings = 0.0, array("q")  # hashes, which take a tenth of the memory of names
    for item in dataset.read_index():
        seconds += item.seconds
        recordings.append(hash(item.recording))
        for name, field in _COUNTED.items():
            if (value := getattr(item, field)) is not None:
                counts[name][value] += 1
    return {
        "layout": dataset.description["layout"],
        "items": len(recordings),
        "recordings": len(np.unique(recordings)),
        "hours": round(seconds / 3600, 6),
        **{name: {str(value): n for value, n in sorted(found.items())} for name, found in counts.items()},
        "shards": len(dataset.shards),
        "fingerprint": dataset.fingerprint,
        "skipped": dataset.description["skipped"],
        "warnings": dataset.description.get("warnings", []),
        "damaged": damaged_shards(dataset),
    }


def damaged_shards(dataset: Dataset) -> list[dict[str, str]]:
    """Remote shards are read from their server, and pass the cache by."""
    damaged = []
    with Progress("Checking shards", len(dataset.shards)) as progress:
        for name in dataset.shards:
            if problem := _problem(dataset, name):
                damaged.append({"shard": name, "problem": problem})
            progress.advance()
    return damaged


def _problem(dataset: Dataset, name: str) -> str | None:
    checksum, size = hashlib.sha256(), 0
    try:
        for block in dataset.folder.blocks(name):
            checksum.update(block)
            size += len(block)
    except InputError as error:
        return f"cannot be read ({error})"
    if size != (expected := dataset.shards[name]["bytes"]):
        return f"has {size} bytes, not {expected}"
    return (
        None if checksum.hexdigest() == dataset.shards[name]["sha256"] else "has changed since it was written"
    )
