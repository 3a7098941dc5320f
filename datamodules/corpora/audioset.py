"""AudioSet's segment lists (Gemmeke and others, 2017) with the user's own audio, for instruments only."""

import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from datamodules.corpora.audioset_instruments import most_specific
from datamodules.corpora.entries import Entry, Skipped
from datamodules.corpora.listing import Listing
from timbreworks.tables import Row, read_table

_CLASS_TABLE = "class_labels_indices.csv"
_SEGMENT_COLUMNS = {"ytid": (), "start_seconds": (), "end_seconds": (), "positive_labels": ()}
_ID_LENGTH = 11


def is_audioset(listing: Listing) -> bool:
    return bool(listing.named(_CLASS_TABLE, "*train_segments*.csv", "eval_segments*.csv"))


def read_audioset(listing: Listing) -> Iterator[Entry | Skipped]:
    """Rows with no audio are passed over: the lists name two million videos."""
    classes = read_table(
        listing.required(_CLASS_TABLE)[0], {"mid": (), "display_name": ()}, ("mid", "display_name")
    )
    class_names = {row["mid"]: row["display_name"] for row in classes}
    wanted = {video for name in listing.audio for video in _possible_ids(name)}
    segments: dict[str, tuple[Row, Path]] = {}
    for table in listing.required("*segments*.csv"):
        for row in read_table(table, _SEGMENT_COLUMNS, tuple(_SEGMENT_COLUMNS), last_is_list=True):
            if row["ytid"] in wanted:
                segments[row["ytid"]] = row, table
    for name in listing.audio:
        video = next((video for video in _possible_ids(name) if video in segments), None)
        if video is None:
            yield Skipped(name, "is in no segment list")
            continue
        row, table = segments[video]
        labels = [class_names.get(mid, mid) for mid in re.findall(r"/\w+/\w+", row["positive_labels"])]
        instruments = most_specific(labels)
        if len(instruments) != 1:
            yield Skipped(
                name, f"has {'several instruments' if instruments else 'no instrument'} in its labels"
            )
            continue
        entry = listing.entry(name)
        entry.label, entry.recording, entry.details = instruments[0], video, {"labels": labels}
        entry.split = "test" if "eval" in table.name.lower() else "train"
        entry.seconds, entry.may_be_cut = (row.number("start_seconds"), row.number("end_seconds")), True
        yield entry


def _possible_ids(name: str) -> list[str]:
    """Downloaders write `ID`, `YID`, or either with the segment's times after it."""
    stem = PurePosixPath(name).stem
    return [stem, *(part[:_ID_LENGTH] for part in (stem, stem.removeprefix("Y")))]
