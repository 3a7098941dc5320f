"""A user's own WebDataset shards: any audio member, labelled by a `.cls` or `.json` member beside it."""

import itertools
import json
import tarfile
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

from datamodules.corpora.entries import Entry, Skipped, split_named, split_within
from datamodules.corpora.gathering import unpacked
from datamodules.corpora.listing import AUDIO_SUFFIXES, Listing

_SHARDS = ("*.tar", "*.tar.gz", "*.tgz")
_LABEL_KEYS = ("label", "class", "category", "instrument", "domain")


def is_webdataset(listing: Listing) -> bool:
    """An archive beside the audio that was unpacked from it is no shard."""
    return bool(listing.named(*_SHARDS)) and not listing.audio


def read_webdataset(listing: Listing) -> Iterator[Entry | Skipped]:
    for shard in listing.required(*_SHARDS):
        name = shard.relative_to(listing.root).as_posix()
        try:
            path = shard if shard.suffix.lower() == ".tar" else unpacked(shard)
            with tarfile.open(path, "r:") as tar:
                members = (m for m in tar if m.isfile() and not PurePosixPath(m.name).name.startswith("."))
                for key, sample in itertools.groupby(members, _key):
                    yield _entry(tar, path, f"{name}/{key}", list(sample), split_within(name))
        except (tarfile.TarError, OSError, EOFError) as error:
            yield Skipped(name, f"is damaged, and was read only up to there ({error})")


def _key(member: tarfile.TarInfo) -> str:
    folder, slash, name = member.name.rpartition("/")
    return folder + slash + name.partition(".")[0]


def _entry(
    tar: tarfile.TarFile, path: Path, source: str, members: list[tarfile.TarInfo], split: str | None
) -> Entry | Skipped:
    by_suffix = {PurePosixPath(member.name).suffix.lower(): member for member in members}
    audio = next((member for suffix, member in by_suffix.items() if suffix in AUDIO_SUFFIXES), None)
    if audio is None:
        return Skipped(source, "has no audio member")

    def text(suffix: str) -> str:
        file = tar.extractfile(by_suffix[suffix]) if suffix in by_suffix else None
        return file.read().decode("utf-8-sig").strip() if file else ""

    try:
        facts: dict[str, Any] = dict(json.loads(text(".json") or "{}"))
        labels = [*(facts.get(key) for key in _LABEL_KEYS), text(".cls") or None]
    except (ValueError, TypeError):
        return Skipped(source, "has a label member that cannot be read")
    return Entry(
        source,
        str(path),
        label=next((str(label) for label in labels if isinstance(label, str | int)), None),
        recording=str(facts["recording"]) if facts.get("recording") else None,
        split=split_named(str(facts.get("split"))) or split,
        fold=facts["fold"] if isinstance(facts.get("fold"), int) else None,
        member=(audio.offset_data, audio.size),
    )
