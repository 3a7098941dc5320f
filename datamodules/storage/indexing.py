"""A dataset's index and description, put together from the account that was kept of each shard."""

import hashlib
import json
import unicodedata
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

from datamodules.corpora import Corpus, nothing_usable
from datamodules.corpora.entries import Skipped
from datamodules.storage.dataset import DESCRIPTION_FILE, FORMAT_VERSION, INDEX_FILE
from timbreworks.files import whole_file, write_json
from timbreworks.progress import log
from timbreworks.text_files import read_json

ACCOUNTS_FOLDER = ".accounts"


def accounts(output: Path) -> Iterator[dict[str, Any]]:
    return map(read_json, sorted((output / ACCOUNTS_FOLDER).glob("*.json")))


def write_index(corpus: Corpus, source: str, output: Path, plan: str) -> dict[str, Any]:
    shards, labels, skipped = [], set(), list(corpus.skipped)
    fingerprint = hashlib.sha256()
    with whole_file(output / INDEX_FILE) as index:
        for account in accounts(output):
            skipped += [Skipped(**row) for row in account["skipped"]]
            if account["items"]:
                shards.append(account["shard"])
            else:
                (output / account["shard"]["name"]).unlink(missing_ok=True)
            for item in account["items"]:
                index.write(json.dumps(item).encode() + b"\n")
                labels.add(item["label"])
                heard = [item[name] for name in ("crc32", "frames", "sample_rate", "label", "split", "fold")]
                fingerprint.update(json.dumps(heard).encode())
        if not shards:
            raise nothing_usable(source, skipped)
    description: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "layout": corpus.layout,
        "items": sum(shard["items"] for shard in shards),
        "classes": sorted(labels - {None}),
        "empty_classes": sorted(
            {*corpus.class_folders, *(e.label for e in corpus.entries if e.label)} - labels
        ),
        "fingerprint": fingerprint.hexdigest(),
        "plan": plan,
        "shards": shards,
        "skipped": [asdict(row) for row in skipped],
    }
    _warn_of_twins(description["classes"])
    write_json(output / DESCRIPTION_FILE, description)
    return description


def _warn_of_twins(classes: list[str]) -> None:
    """Labels stay as they are written, so a slip in one makes a class of its own."""
    first_spelling: dict[str, str] = {}
    for name in classes:
        plain = unicodedata.normalize("NFKC", name).casefold().strip(" .")
        if (twin := first_spelling.setdefault(plain, name)) != name:
            log.warning("%r and %r are two classes. If they are one, spell them alike.", twin, name)
