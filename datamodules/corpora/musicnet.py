"""MusicNet (Thickstun, Harchaoui and Kakade, 2017). The label is the composer and the ensemble."""

from collections.abc import Iterator
from pathlib import PurePosixPath

from datamodules.corpora.entries import Entry, Skipped, split_within
from datamodules.corpora.listing import Layout, Listing
from timbreworks.tables import read_table

_TABLE = "musicnet_metadata.csv"
_COLUMNS = {"id": (), "composer": (), "ensemble": (), "composition": (), "movement": ()}


class MusicNet(Layout):
    def recognises(self, listing: Listing) -> bool:
        return bool(listing.named(_TABLE))

    def read(self, listing: Listing) -> Iterator[Entry | Skipped]:
        """Rows with no audio are passed over: most people fetch only the domains that they need."""
        rows = read_table(listing.required(_TABLE)[0], _COLUMNS, required=("id", "composer", "ensemble"))
        by_id = {row["id"].removesuffix(".0"): row for row in rows}
        for name in listing.audio:
            path = PurePosixPath(name)
            if (row := by_id.get(path.stem)) is None or not (row["composer"] and row["ensemble"]):
                yield Skipped(name, f"has no row in {_TABLE}, or no composer or ensemble there")
                continue
            entry = listing.entry(name)
            entry.label, entry.split = f"{row['composer']} {row['ensemble']}", split_within(path.parent.name)
            entry.details = row.cells
            yield entry
