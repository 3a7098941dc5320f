"""A dataset's index and description, put together from the records of its shards."""

import hashlib
import io
import json
import os
import tempfile
import unicodedata
import zlib
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from datamodules.corpora import Corpus, nothing_usable
from datamodules.corpora.entries import Skipped
from datamodules.preparation.shards import RECORDS_FOLDER
from datamodules.storage.folders import Folder, read_json, write_json
from datamodules.storage.index import DESCRIPTION_FILE, FORMAT_VERSION, IGNORED_FILE, INDEX_FILE, MOMENTS_FILE
from timbreworks.errors import TimbreworksError
from timbreworks.progress import log

_FINGERPRINTED = ("crc32", "frames", "sample_rate", "label", "split", "fold")


def write_index(corpus: Corpus, source: str, output: Folder, plan: str, shard_count: int) -> dict[str, Any]:
    """The index is in the corpus's order, so neither it nor a run depends on how the shards are divided."""
    shards: list[dict[str, Any]] = []
    labels, skipped, warnings = set(), list(corpus.skipped), list[Skipped]()
    fingerprint, moments = hashlib.sha256(), np.full((3, len(corpus.entries)), np.nan)
    with output.writing(INDEX_FILE) as index:
        for row in _rows_in_order(output, shard_count, len(corpus.entries), shards):
            name = corpus.entries[row["place"]].source
            if "skipped" in row:
                skipped.append(Skipped(name, row["skipped"]))
                continue
            index.write(json.dumps(item := row["item"]).encode() + b"\n")
            labels.add(item["label"])
            fingerprint.update(json.dumps([item[field] for field in _FINGERPRINTED]).encode())
            moments[:, row["place"]] = row["place"], *row["moments"]
            warnings += [Skipped(name, warning) for warning in row["warnings"]]
        if not labels:
            raise nothing_usable(source, skipped)
    for shard in shards:
        if not shard["items"]:
            output.remove(shard["name"])
    with output.writing(MOMENTS_FILE) as file:
        np.save(stored_moments := io.BytesIO(), np.ascontiguousarray(moments[:, ~np.isnan(moments[0])]))
        file.write(stored_moments.getbuffer())
    with output.writing(IGNORED_FILE) as file:
        file.writelines(json.dumps(asdict(row)).encode() + b"\n" for row in corpus.ignored)
    expected = {*corpus.expected_classes, *(entry.label for entry in corpus.entries if entry.label)}
    description: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "layout": corpus.layout,
        "items": sum(shard["items"] for shard in shards),
        "classes": sorted(labels - {None}),
        "empty_classes": sorted(expected - labels),
        "fingerprint": fingerprint.hexdigest(),
        "plan": plan,
        "moments_crc32": zlib.crc32(stored_moments.getbuffer()),
        "shards": [shard for shard in shards if shard["items"]],
        "skipped": [asdict(row) for row in skipped],
        "warnings": [asdict(row) for row in dict.fromkeys(warnings)],
        "ignored": len(corpus.ignored),
    }
    _warn_of_similar_classes(description["classes"])
    write_json(output, DESCRIPTION_FILE, description, indent=2)
    return description


def _rows_in_order(
    output: Folder, shard_count: int, entry_count: int, shards: list[dict[str, Any]]
) -> Iterator[dict[str, Any]]:
    """One row for each entry, sorted on disk. The shards' own descriptions are added to `shards`."""
    names = (f"{RECORDS_FOLDER}/{number:06d}.json" for number in range(shard_count))
    offsets, sizes, counts = np.zeros((3, entry_count), int)
    with tempfile.TemporaryFile() as scratch:
        for record in filter(None, (read_json(output, name) for name in names)):
            shards.append(record["shard"])
            for row in record["rows"]:
                offsets[row["place"]] = scratch.tell()
                sizes[row["place"]] = scratch.write(json.dumps(row).encode())
                counts[row["place"]] += 1
        if lost := np.count_nonzero(counts != 1):
            output.remove(RECORDS_FOLDER)
            raise TimbreworksError(
                f"{lost} clips were neither stored once nor skipped, so {output.name} is not finished. Was "
                "another job writing there? Give the same command again."
            )
        scratch.flush()
        for offset, size in zip(offsets, sizes, strict=True):
            yield json.loads(os.pread(scratch.fileno(), size, offset))


def _warn_of_similar_classes(classes: list[str]) -> None:
    """Labels stay as they are written, so a slip in one makes a class of its own."""
    first_spelling: dict[str, str] = {}
    for name in classes:
        plain = unicodedata.normalize("NFKC", name).casefold().strip(" .")
        if (other := first_spelling.setdefault(plain, name)) != name:
            log.warning("%r and %r are two classes. If they are one, spell them alike.", other, name)
