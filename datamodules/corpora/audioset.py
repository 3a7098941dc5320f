"""AudioSet's segment lists (Gemmeke and others, 2017) with the user's own audio, for instruments only."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from datamodules.corpora.entries import Entry, Skipped
from datamodules.corpora.listing import Layout, Listing, stem_of
from timbreworks.tables import Row, read_table

_CLASS_TABLE = "class_labels_indices.csv"
_SEGMENT_COLUMNS = {"ytid": (), "start_seconds": (), "end_seconds": (), "positive_labels": ()}
_ID_LENGTH = 11
# The ontology's instruments, each with its kinds.
_KINDS = {
    "Musical instrument": (
        "Plucked string instrument; Keyboard (musical); Percussion; Orchestra; Brass instrument; "
        "Bowed string instrument; Wind instrument, woodwind instrument; Harp; Bell; Harmonica; Accordion; "
        "Bagpipes; Didgeridoo; Shofar; Theremin; Singing bowl; Scratching (performance technique)"
    ),
    "Plucked string instrument": "Guitar; Banjo; Sitar; Mandolin; Zither; Ukulele",
    "Guitar": "Electric guitar; Bass guitar; Acoustic guitar; Steel guitar, slide guitar",
    "Keyboard (musical)": "Piano; Organ; Synthesizer; Harpsichord",
    "Piano": "Electric piano",
    "Organ": "Electronic organ; Hammond organ",
    "Synthesizer": "Sampler",
    "Percussion": (
        "Drum kit; Drum; Cymbal; Wood block; Tambourine; Rattle (instrument); Gong; Tubular bells; "
        "Mallet percussion"
    ),
    "Drum kit": "Drum machine",
    "Drum": "Snare drum; Bass drum; Timpani; Tabla",
    "Cymbal": "Hi-hat",
    "Rattle (instrument)": "Maraca",
    "Mallet percussion": "Marimba, xylophone; Glockenspiel; Vibraphone; Steelpan",
    "Brass instrument": "French horn; Trumpet; Trombone",
    "Bowed string instrument": "String section; Violin, fiddle; Cello; Double bass",
    "Wind instrument, woodwind instrument": "Flute; Saxophone; Clarinet",
    "Bell": "Church bell; Jingle bell; Bicycle bell; Tuning fork; Chime",
    "Chime": "Wind chime",
}
_PARENTS = {kind: parent for parent, kinds in _KINDS.items() for kind in kinds.split("; ")}
# Ways of playing stand beside an instrument's own label, and count as the instrument.
_TECHNIQUES = {
    "Strum": "Guitar",
    "Tapping (guitar technique)": "Guitar",
    "Rimshot": "Snare drum",
    "Drum roll": "Snare drum",
    "Pizzicato": "Bowed string instrument",
    "Change ringing (campanology)": "Bell",
}


class AudioSet(Layout):
    def recognises(self, listing: Listing) -> bool:
        return bool(listing.named(_CLASS_TABLE, "*train_segments*.csv", "eval_segments*.csv"))

    def read(self, listing: Listing) -> Iterator[Entry | Skipped]:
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


def most_specific(labels: Iterable[str]) -> list[str]:
    """The instruments among the labels, without those that another label narrows down."""
    instruments = {_TECHNIQUES.get(label, label) for label in labels} & _PARENTS.keys()
    for name in list(instruments):
        while name in _PARENTS:
            name = _PARENTS[name]
            instruments.discard(name)
    return sorted(instruments)


def _possible_ids(name: str) -> list[str]:
    """Downloaders write `ID`, `YID`, or either with the segment's times after it."""
    stem = stem_of(name)
    return [stem, *(part[:_ID_LENGTH] for part in (stem, stem.removeprefix("Y")))]
