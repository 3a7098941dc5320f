"""What a dataset holds, and whether its shards are still as they were written."""

import hashlib
from collections import Counter
from typing import Any

from datamodules.storage.dataset import Dataset
from timbreworks.errors import InputError
from timbreworks.progress import Progress


def inspect(dataset: Dataset) -> dict[str, Any]:
    def counts(field: str) -> dict[str, int]:
        found = Counter(value for item in dataset.items if (value := getattr(item, field)) is not None)
        return {str(value): count for value, count in sorted(found.items())}

    return {
        "layout": dataset.description["layout"],
        "items": len(dataset.items),
        "recordings": len({item.recording for item in dataset.items}),
        "hours": round(sum(item.seconds for item in dataset.items) / 3600, 6),
        "sample_rates": counts("sample_rate"),
        "classes": counts("label"),
        "splits": counts("split"),
        "folds": counts("fold"),
        "shards": len(dataset.shards),
        "fingerprint": dataset.fingerprint,
        "skipped": dataset.description["skipped"],
        "damaged": damaged_shards(dataset),
    }


def damaged_shards(dataset: Dataset) -> list[dict[str, str]]:
    damaged = []
    with Progress("Checking shards", len(dataset.shards)) as progress:
        for name in dataset.shards:
            if problem := _problem(dataset, name):
                damaged.append({"shard": name, "problem": problem})
            progress.advance()
    return damaged


def _problem(dataset: Dataset, name: str) -> str | None:
    try:
        with dataset.shard_path(name).open("rb") as file:
            checksum, size = hashlib.file_digest(file, "sha256").hexdigest(), file.tell()
    except InputError as error:
        return f"cannot be fetched ({error})"
    except OSError as error:
        return f"cannot be read: {error.strerror}"
    if size != (expected := dataset.shards[name]["bytes"]):
        return f"has {size} bytes, not {expected}"
    return None if checksum == dataset.shards[name]["sha256"] else "has changed since it was written"
