"""A table that names audio files, and optionally their labels, splits, folds and parts."""

import math
import os
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from datamodules.corpora.entries import SPLITS, Entry, Skipped, split_named
from datamodules.corpora.listing import Layout, Listing
from timbreworks.errors import InputError
from timbreworks.progress import log
from timbreworks.tables import Row, read_table

_COLUMNS = {
    "path": ("file", "filename", "filepath", "audio", "audio_path", "audio_file", "fname", "wav"),
    "label": ("class", "class_name", "category", "instrument", "domain", "target"),
    "split": ("set", "subset", "partition"),
    "fold": (),
    "recording": ("recording_id", "group"),
    "start_seconds": (),
    "end_seconds": (),
}


class Manifest(Layout):
    def recognises(self, listing: Listing) -> bool:
        return bool(_tables(listing))

    def read(self, listing: Listing) -> Iterator[Entry | Skipped]:
        tables = _tables(listing) or listing.required("*.csv", "*.tsv")
        if len(tables) > 1 and not all(split_named(table.stem) for table in tables):
            raise InputError(
                f"Both {tables[0]} and {tables[1]} could be the manifest. Name one in place of the folder."
            )
        seen = set()
        for table in tables:
            for row in read_table(table, _COLUMNS, required=("path",)):
                path, part = _find(row["path"], table.parent), _part(row)
                if path is None:
                    yield Skipped(row["path"] or f"line {row.line}", f"is in {table.name}, but missing")
                elif (path, part) in seen:
                    yield Skipped(row["path"], f"is listed again in {table.name}, line {row.line}")
                else:
                    seen.add((path, part))
                    yield Entry(
                        row["path"].replace("\\", "/"),
                        path,
                        label=row["label"] or None,
                        recording=row["recording"] or None,
                        split=_split(row) or split_named(table.stem),
                        fold=row.whole_number("fold") if row["fold"] else None,
                        seconds=part,
                    )


def _tables(listing: Listing) -> list[Path]:
    """The file that was named, one called a manifest, or those above the audio with paths and labels."""
    if listing.source.is_file():
        # A workbook is taken too, so that reading it says how to save it.
        return listing.named("*.csv", "*.tsv", "*.txt", "*.xlsx", "*.xls", "*.ods")
    tables = listing.named("*.csv", "*.tsv")
    tables = [
        table for table in tables if len(table.relative_to(listing.root).parts) <= listing.common_depth + 1
    ]
    return [table for table in tables if table.stem.lower() == "manifest"] or list(
        filter(_lists_labels, tables)
    )


def _lists_labels(table: Path) -> bool:
    try:
        read_table(table, _COLUMNS, required=("path", "label"))
    except InputError as error:
        log.info("Not taken as a manifest: %s", error)
        return False
    return True


def _find(name: str, folder: Path) -> str | None:
    for spelling in (
        name,
        name.replace("\\", "/"),
        unicodedata.normalize("NFC", name),
        unicodedata.normalize("NFD", name),
    ):
        for path in (folder / spelling, folder / "audio" / spelling):
            if os.path.isfile(path):  # noqa: PTH113 (pathlib raises on a name that is too long)
                return str(path)
    return None


def _split(row: Row) -> str | None:
    if row["split"] and not split_named(row["split"]):
        raise row.error(f"the split is '{row['split']}'. Write one of {', '.join(SPLITS)}.")
    return split_named(row["split"])


def _part(row: Row) -> tuple[float, float] | None:
    if not row["start_seconds"] and not row["end_seconds"]:
        return None
    start = row.number("start_seconds") if row["start_seconds"] else 0.0
    end = row.number("end_seconds") if row["end_seconds"] else math.inf
    if not 0 <= start < end:
        raise row.error("end_seconds must come after start_seconds, and neither may be negative.")
    return start, end
