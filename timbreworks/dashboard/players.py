"""Sample sets as the page's player wants them. The tracks of one deck share a playing position."""

import hashlib
import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from timbreworks.dashboard.catalogue import Entry
from timbreworks.dashboard.datasets import StoredDataset
from timbreworks.dashboard.figures import colour_of
from timbreworks.dashboard.links import Links
from timbreworks.runs.media import Output, SampleSet, Sound
from timbreworks.runs.stored import is_inside

Track = dict[str, Any]


def player_data(links: Links, entry: Entry, sample_set: SampleSet) -> dict[str, Any]:
    """A deck for each original, with all that was made from it."""
    decks: dict[object, list[Track]] = {}
    for output in sample_set.outputs:
        sources = [_track(links, entry, source, source.name) for source in output.sources]
        deck = decks.setdefault(output.sources or output, sources)
        deck.append(_track(links, entry, output, output.name, is_output=True))
    return {"name": sample_set.name, "decks": [{"tracks": tracks} for tracks in decks.values()]}


def clip_deck(links: Links, dataset: StoredDataset, key: int, label: str) -> dict[str, Any]:
    track = {
        "label": label,
        "audio": links.clip(dataset, key),
        "picture": links.clip_spectrogram(dataset, key),
    }
    return {"tracks": [track | {"is_output": True}]}


def comparison_data(links: Links, runs: Sequence[tuple[Entry, list[SampleSet]]]) -> list[dict[str, Any]]:
    """Each run's latest step or best trial, and then each step that two of them have saved."""
    chosen: dict[str, dict[int, SampleSet]] = defaultdict(dict)
    for place, (_, sample_sets) in enumerate(runs):
        if sample_sets:
            chosen["Latest or best of each"][place] = sample_sets[0]
        for sample_set in sample_sets:
            if not sample_set.name.startswith("Trial"):  # two sweeps' trials share only a number
                chosen[sample_set.name][place] = sample_set
    entries, originals = [entry for entry, _ in runs], _originals(links, runs)
    return [
        {"name": name, "decks": _side_by_side(links, entries, sample_sets, originals)}
        for position, (name, sample_sets) in enumerate(chosen.items())
        if position == 0 or len(sample_sets) > 1
    ]


def _side_by_side(
    links: Links, entries: list[Entry], sample_sets: dict[int, SampleSet], originals: dict[str, list[Track]]
) -> list[dict[str, Any]]:
    decks: dict[str, list[Track]] = {}
    for place, sample_set in sample_sets.items():
        entry = entries[place]
        for output in sample_set.outputs:
            track = _track(links, entry, output, f"{entry.name} · {sample_set.name}", colour=colour_of(place))
            decks.setdefault(output.name, [*originals.get(output.name, ())]).append(track)
    return [{"title": name, "tracks": tracks} for name, tracks in decks.items()]


def _originals(links: Links, runs: Sequence[tuple[Entry, list[SampleSet]]]) -> dict[str, list[Track]]:
    """By the output's name. A recording that several runs began from comes once."""
    found: dict[str, dict[bytes, Track]] = defaultdict(dict)
    for entry, sample_sets in runs:
        for output in sample_sets[0].outputs if sample_sets else ():
            for source in (source for source in output.sources if is_inside(entry.run, source.path)):
                with suppress(OSError), source.path.open("rb") as file:
                    digest = hashlib.file_digest(file, "sha256").digest()
                    is_first = all(track["label"] != source.name for track in found[output.name].values())
                    label = source.name if is_first else f"{source.name} of {entry.name}"
                    found[output.name].setdefault(digest, _track(links, entry, source, label))
    return {name: list(tracks.values()) for name, tracks in found.items()}


def _track(links: Links, entry: Entry, sound: Sound, label: str, **more: Any) -> Track:
    """An output's pitch is drawn over that of the recording whose notes it should keep."""
    is_output = isinstance(sound, Output)
    sources = sound.sources[:1] if isinstance(sound, Output) else (sound,)
    pitch = [links.pitch(entry, source.path, "original") for source in sources if _gives_notes(source)]
    if is_output or not pitch:
        pitch.append(links.pitch(entry, sound.path, "result"))
    return {
        "label": label,
        "audio": links.file(entry, sound.path),
        "picture": links.spectrogram(entry, sound.path),
        "pitch": pitch,
        **more,
    }


def _gives_notes(source: Sound) -> bool:
    return not re.fullmatch(r"(style|source|preset)( \d+)?", source.name)
