"""Corpus layouts. To add one, write its two functions and list them here."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from datamodules.corpora import audioset, esc, folders, manifest, musicnet, nsynth, tars
from datamodules.corpora.entries import Entry, Skipped
from datamodules.corpora.listing import Listing
from timbreworks.errors import InputError, unknown_name

Layout = tuple[Callable[[Listing], bool], Callable[[Listing], Iterator[Entry | Skipped]]]

# The first that recognises a folder reads it.
LAYOUTS: dict[str, Layout] = {
    "esc50": (esc.is_esc50, esc.read_esc50),
    "nsynth": (nsynth.is_nsynth, nsynth.read_nsynth),
    "musicnet": (musicnet.is_musicnet, musicnet.read_musicnet),
    "audioset": (audioset.is_audioset, audioset.read_audioset),
    "webdataset": (tars.is_webdataset, tars.read_webdataset),
    "manifest": (manifest.is_manifest, manifest.read_manifest),
    "esc10": (esc.is_esc10, esc.read_esc10),
    "classes": (folders.has_classes, folders.read_classes),
    "flat": (folders.has_audio, folders.read_flat),
}


@dataclass(frozen=True)
class Corpus:
    layout: str
    entries: list[Entry]
    skipped: list[Skipped]
    class_folders: list[str]


def read_corpus(source: Path, layout: str | None = None) -> Corpus:
    if layout is not None and layout not in LAYOUTS:
        raise unknown_name("--layout", layout, LAYOUTS)
    listing = Listing(source)
    layout = layout or next(
        (name for name, (recognises, _) in LAYOUTS.items() if recognises(listing)), "flat"
    )
    has_folders = layout == "classes" and folders.has_classes(listing)
    corpus = Corpus(
        layout, [], list(listing.unreadable), folders.class_folders(listing) if has_folders else []
    )
    for found in LAYOUTS[layout][1](listing):
        if isinstance(found, Entry):
            corpus.entries.append(found)
        else:
            corpus.skipped.append(found)
    if not corpus.entries:
        raise nothing_usable(source, corpus.skipped)
    return corpus


def nothing_usable(source: Path | str, skipped: list[Skipped]) -> InputError:
    example = f" For one, {skipped[0].file} {skipped[0].reason}." if skipped else ""
    return InputError(f"{source} holds no usable audio.{example} Check the path and the layout.")
