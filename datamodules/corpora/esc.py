"""ESC-50, and ESC-10 as first released (Piczak, 2015). Both keep their five folds."""

import re
from collections.abc import Iterator
from pathlib import PurePosixPath

from datamodules.corpora.entries import Entry, Skipped
from datamodules.corpora.folders import read_classes
from datamodules.corpora.listing import Listing
from timbreworks.tables import read_table

_CLIP_NAME = re.compile(r"([1-5])-(\d+)-[A-Z]", re.IGNORECASE)
_COLUMNS = {"filename": (), "fold": (), "category": (), "src_file": ()}


def is_esc10(listing: Listing) -> bool:
    named = sum(bool(_CLIP_NAME.fullmatch(_stem(name))) for name in listing.audio)
    return 2 * named > len(listing.audio) and any(map(listing.folders, listing.audio))


def read_esc10(listing: Listing) -> Iterator[Entry | Skipped]:
    for entry in read_classes(listing):
        if isinstance(entry, Entry):
            entry.label = entry.label and re.sub(r"^\d{3} - ", "", entry.label)
            if found := _CLIP_NAME.fullmatch(_stem(entry.source)):
                entry.fold, entry.recording = int(found[1]), found[2]
        yield entry


def is_esc50(listing: Listing) -> bool:
    return bool(listing.named("esc50.csv"))


def read_esc50(listing: Listing) -> Iterator[Entry | Skipped]:
    table = listing.required("esc50.csv")[0]
    rows = read_table(table, _COLUMNS, required=("filename", "fold", "category"))
    # By stem, since people convert the audio and leave the table alone.
    unmatched = {_stem(row["filename"]): row for row in rows if row["filename"]}
    for name in listing.audio:
        row = unmatched.pop(_stem(name), None)
        if row is None or not row["category"]:
            yield Skipped(name, f"has no category in {table.name}, or is a second copy")
            continue
        entry = listing.entry(name)
        entry.label, entry.fold, entry.recording = (
            row["category"],
            row.whole_number("fold"),
            row["src_file"] or None,
        )
        yield entry
    yield from (Skipped(row["filename"], f"is in {table.name}, but missing") for row in unmatched.values())


def _stem(name: str) -> str:
    return PurePosixPath(name).stem.lower()
