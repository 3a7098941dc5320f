"""ESC-50, and ESC-10 as first released (Piczak, 2015). Both keep their five folds."""

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress

from datamodules.corpora.entries import Entry, Skipped
from datamodules.corpora.folders import Classes
from datamodules.corpora.listing import Layout, Listing, stem_of
from timbreworks.audio.byte_range import ByteRange
from timbreworks.audio.containers import find_segments
from timbreworks.audio.decode import read_header
from timbreworks.tables import read_table

_CLIP_NAME = re.compile(r"([1-5])-(\d+)-[A-Z]", re.IGNORECASE)
_COLUMNS = {"filename": (), "fold": (), "category": (), "src_file": ()}


class Esc10(Layout):
    def recognises(self, listing: Listing) -> bool:
        named = sum(bool(_CLIP_NAME.fullmatch(stem_of(name))) for name in listing.audio)
        return 2 * named > len(listing.audio) and Classes().recognises(listing)

    def read(self, listing: Listing) -> Iterator[Entry | Skipped]:
        for entry in Classes().read(listing):
            if isinstance(entry, Entry):
                entry.label = entry.label and re.sub(r"^\d{3} - ", "", entry.label)
                if found := _CLIP_NAME.fullmatch(stem_of(entry.source)):
                    entry.fold, entry.recording = int(found[1]), found[2]
            yield entry


class Esc50(Layout):
    """Kaggle's edition has each clip three times, at two rates."""

    def recognises(self, listing: Listing) -> bool:
        return bool(listing.named("esc50.csv"))

    def read(self, listing: Listing) -> Iterator[Entry | Skipped]:
        table = listing.required("esc50.csv")[0]
        rows = read_table(table, _COLUMNS, required=("filename", "fold", "category"))
        # By stem, since people convert the audio and leave the table alone.
        unmatched = {stem_of(row["filename"]).lower(): row for row in rows if row["filename"]}
        copies = defaultdict(list)
        for name in listing.audio:
            copies[stem_of(name).lower()].append(name)
        best = {stem: _best_copy(listing, names) for stem, names in copies.items()}
        for name in listing.audio:
            if name != (chosen := best[stem := stem_of(name).lower()]):
                yield Skipped(name, f"is a copy of {chosen}, and no better")
            elif (row := unmatched.pop(stem, None)) is None or not row["category"]:
                yield Skipped(name, f"has no category in {table.name}")
            else:
                entry = listing.entry(name)
                entry.label, entry.fold = row["category"], row.whole_number("fold")
                entry.recording = row["src_file"] or None
                yield entry
        yield from (
            Skipped(row["filename"], f"is in {table.name}, but missing") for row in unmatched.values()
        )


def _best_copy(listing: Listing, names: list[str]) -> str:
    """Whole, then of the highest rate, then lossless, then the least deep in the folders."""

    def quality(name: str) -> tuple[int, ...]:
        with suppress(OSError), ByteRange(listing.path(name)) as file:
            if header := read_header(file):
                is_whole = not any(segment.faults for segment in find_segments(file))
                return is_whole, header.sample_rate, header.is_lossless, -name.count("/")
        return ()

    return max(names, key=quality) if len(names) > 1 else names[0]
