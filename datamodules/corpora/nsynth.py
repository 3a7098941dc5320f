"""NSynth (Engel and others, 2017): one folder for each split. The label is the instrument family."""

from collections.abc import Iterator

from datamodules.corpora.entries import Entry, Skipped, split_within
from datamodules.corpora.listing import Layout, Listing, stem_of
from timbreworks.errors import InputError
from timbreworks.text_files import read_json

_DETAILS = ("pitch", "velocity", "instrument_source_str")


class NSynth(Layout):
    def recognises(self, listing: Listing) -> bool:
        return any((table.parent / "audio").is_dir() for table in listing.named("examples.json"))

    def read(self, listing: Listing) -> Iterator[Entry | Skipped]:
        for table in listing.required("examples.json"):
            notes = read_json(table)
            if not isinstance(notes, dict) or not all(isinstance(note, dict) for note in notes.values()):
                raise InputError(
                    f"{table} is not NSynth's table of notes. Name another layout with --layout."
                )
            folder, split = table.parent.relative_to(listing.root), split_within(table.absolute().parent.name)
            prefix = "".join(f"{part}/" for part in folder.parts)
            for name in listing.audio:
                if not name.startswith(prefix):
                    continue
                note = notes.pop(stem_of(name), {})
                if not (family := str(note.get("instrument_family_str") or "").strip()):
                    yield Skipped(name, f"has no instrument family in {table.name}")
                    continue
                entry = listing.entry(name)
                entry.label, entry.split = family, split
                # Notes of one instrument are as alike as takes of one recording.
                entry.recording = str(note.get("instrument_str") or name)
                entry.details = {key: note[key] for key in _DETAILS if key in note}
                yield entry
            yield from (
                Skipped(str(folder / "audio" / note), f"is in {table.name}, but missing") for note in notes
            )
