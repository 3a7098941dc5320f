"""Reading a corpus by its layout, with every file accounted for."""

import os
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from datamodules.corpora.entries import SPLITS, Entry, Skipped
from datamodules.corpora.listing import ARCHIVE_NAME, Layout, Listing, has_media_suffix
from timbreworks.errors import InputError, TimbreworksError, describe
from timbreworks.plugins import load_plugin, plugin_names
from timbreworks.progress import log

ENTRY_POINTS = "timbreworks.layouts"
# The first that recognises a corpus reads it, after those of other packages.
BUILTIN_LAYOUTS = {
    "esc50": "datamodules.corpora.esc:Esc50",
    "nsynth": "datamodules.corpora.nsynth:NSynth",
    "musicnet": "datamodules.corpora.musicnet:MusicNet",
    "audioset": "datamodules.corpora.audioset:AudioSet",
    "webdataset": "datamodules.corpora.tars:WebDataset",
    "manifest": "datamodules.corpora.manifest:Manifest",
    "esc10": "datamodules.corpora.esc:Esc10",
    "classes": "datamodules.corpora.folders:Classes",
    "flat": "datamodules.corpora.folders:Flat",
}


@dataclass(frozen=True)
class Corpus:
    layout: str
    expected_classes: list[str]
    entries: list[Entry] = field(default_factory=list)
    skipped: list[Skipped] = field(default_factory=list)  # what is, or may hold, audio
    ignored: list[Skipped] = field(default_factory=list)  # all other files


def layout_named(name: str) -> Layout:
    return load_plugin(ENTRY_POINTS, name, BUILTIN_LAYOUTS, "--layout", Layout)()


def read_corpus(source: Path, layout_name: str | None = None) -> Corpus:
    listing = Listing(source)
    name = layout_name or next(filter(lambda name: _recognises(name, listing), _layout_names()))
    layout = layout_named(name)
    try:
        corpus = Corpus(name, layout.expected_classes(listing))
        for found in layout.read(listing):
            if isinstance(found, Skipped):
                corpus.skipped.append(found)
            else:
                corpus.entries.append(_checked(found))
    except Exception as error:
        if isinstance(error, TimbreworksError) or name in BUILTIN_LAYOUTS:
            raise
        raise InputError(
            f"The layout {name} cannot read {source} ({describe(error)}). Check both."
        ) from error
    corpus.skipped.extend(listing.skipped)
    corpus.ignored.extend(listing.ignored)
    for row, may_be_audio in list(_left_out(listing, corpus)):
        (corpus.skipped if may_be_audio else corpus.ignored).append(row)
    if not corpus.entries:
        raise nothing_usable(source, corpus.skipped)
    return corpus


def nothing_usable(source: Path | str, skipped: list[Skipped]) -> InputError:
    example = f" For one, {skipped[0].file} {skipped[0].reason}." if skipped else ""
    return InputError(f"{source} holds no usable audio.{example} Check the path and the layout.")


def _layout_names() -> list[str]:
    return list(plugin_names(ENTRY_POINTS, BUILTIN_LAYOUTS))


def _recognises(name: str, listing: Listing) -> bool:
    try:
        return layout_named(name).recognises(listing)
    except Exception as error:
        if name in BUILTIN_LAYOUTS:
            raise
        log.warning("The installed layout %s is passed over: %s", name, describe(error))
        return False


def _checked(entry: Entry) -> Entry:
    if not isinstance(entry, Entry):
        raise TypeError(f"it gave a {type(entry).__name__}, not an Entry or a Skipped")
    if entry.split not in (None, *SPLITS):
        raise ValueError(f"the split of {entry.source} is {entry.split!r}, not one of {', '.join(SPLITS)}")
    if entry.seconds and not 0 <= entry.seconds[0] < entry.seconds[1]:
        raise ValueError(f"the seconds of {entry.source} are {entry.seconds}, not a start and a later end")
    entry.source, entry.path = str(entry.source), os.fspath(entry.path)
    entry.label = None if entry.label is None else sys.intern(str(entry.label))
    entry.recording = None if entry.recording is None else str(entry.recording)
    entry.fold = None if entry.fold is None else int(entry.fold)
    return entry


def _left_out(listing: Listing, corpus: Corpus) -> Iterator[tuple[Skipped, bool]]:
    """The files that the layout neither used nor listed, and whether each may hold audio."""
    paths = {entry.path for entry in corpus.entries}
    listed = {row.file for row in corpus.skipped} | listing.opened_archives

    def unused(names: list[str]) -> list[str]:
        return [name for name in names if name not in listed and listing.path(name) not in paths]

    audio, others = unused(listing.audio), unused(listing.others)
    if audio:  # a manifest may spell a path in another way
        paths = {os.path.abspath(path) for path in paths}  # noqa: PTH100
        audio = [name for name in audio if os.path.abspath(listing.path(name)) not in paths]  # noqa: PTH100
    for name in audio:
        yield Skipped(name, f"is left out by the layout {corpus.layout}"), True
    for name in others:
        if ARCHIVE_NAME.search(name):
            yield Skipped(name, f"is an archive, which the layout {corpus.layout} does not open"), True
        elif not os.access(listing.path(name), os.R_OK):
            yield Skipped(name, "is a broken link, or cannot be read"), True
        else:
            yield Skipped(name, "has no audio in a known format"), has_media_suffix(name)
