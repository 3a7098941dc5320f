"""Takes as the page's player wants them. The tracks of one deck share a playing position."""

import hashlib
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from timbreworks.dashboard.catalogue import Entry
from timbreworks.dashboard.figures import COLOURS
from timbreworks.dashboard.links import Links
from timbreworks.runs.stored import is_inside
from timbreworks.runs.takes import Sound, Take

Track = dict[str, Any]


def take_to_play(links: Links, entry: Entry, take: Take) -> dict[str, Any]:
    """A deck for each original, with all that was made from it."""
    decks: dict[object, list[Track]] = {}
    for output in take.outputs:
        sources = [_track(links, entry, source, source.name) for source in output.sources]
        deck = decks.setdefault(output.sources or output, sources)
        deck.append(_track(links, entry, output, output.name, is_output=True))
    return {"name": take.name, "decks": [{"tracks": tracks} for tracks in decks.values()]}


def takes_to_compare(links: Links, runs: Sequence[tuple[Entry, list[Take]]]) -> list[dict[str, Any]]:
    """Each run's latest step or best trial, and then each step that two of them have saved."""
    chosen: dict[str, dict[int, Take]] = defaultdict(dict)
    for place, (_, takes) in enumerate(runs):
        if takes:
            chosen["Latest or best of each"][place] = takes[0]
        for take in takes:
            if not take.name.startswith("Trial"):  # two sweeps' trials share only a number
                chosen[take.name][place] = take
    entries, originals = [entry for entry, _ in runs], _originals(links, runs)
    return [
        {"name": name, "decks": _side_by_side(links, entries, takes, originals)}
        for position, (name, takes) in enumerate(chosen.items())
        if position == 0 or len(takes) > 1
    ]


def _side_by_side(
    links: Links, entries: list[Entry], takes: dict[int, Take], originals: dict[str, list[Track]]
) -> list[dict[str, Any]]:
    decks: dict[str, list[Track]] = {}
    for place, take in takes.items():
        entry = entries[place]
        for output in take.outputs:
            track = _track(links, entry, output, f"{entry.name} · {take.name}", colour=COLOURS[place])
            decks.setdefault(output.name, [*originals.get(output.name, ())]).append(track)
    return [{"title": name, "tracks": tracks} for name, tracks in decks.items()]


def _originals(links: Links, runs: Sequence[tuple[Entry, list[Take]]]) -> dict[str, list[Track]]:
    """By the output's name. A recording that several runs began from comes once."""
    found: dict[str, dict[bytes, Track]] = defaultdict(dict)
    for entry, takes in runs:
        for output in takes[0].outputs if takes else ():
            for source in (source for source in output.sources if is_inside(entry.run, source.path)):
                with suppress(OSError), source.path.open("rb") as file:
                    digest = hashlib.file_digest(file, "sha256").digest()
                    is_first = all(track["label"] != source.name for track in found[output.name].values())
                    label = source.name if is_first else f"{source.name} of {entry.name}"
                    found[output.name].setdefault(digest, _track(links, entry, source, label))
    return {name: list(tracks.values()) for name, tracks in found.items()}


def _track(links: Links, entry: Entry, sound: Sound, label: str, **more: Any) -> Track:
    return {
        "label": label,
        "audio": links.file(entry, sound.path),
        "picture": links.spectrogram(entry, sound.path),
        **more,
    }
