"""One walk over a corpus, which every reader then looks at."""

import functools
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from datamodules.corpora.entries import Entry, Skipped
from timbreworks.errors import InputError

AUDIO_SUFFIXES = frozenset(
    {".wav", ".wave", ".w64", ".aif", ".aifc", ".aiff", ".au", ".caf", ".flac"}
    | {".aac", ".m4a", ".mka", ".mp3", ".mp4", ".oga", ".ogg", ".opus", ".webm", ".wma"}
)
_OUR_OWN_FOLDERS = ({"run.json"}, {"dataset.json", "index.jsonl"}, {"preparing.json"})
_AUDIO_OPENINGS = (
    b"RIFX",
    b"RF64",
    b"fLaC",
    b"OggS",
    b"ID3",
    b"\xff\xfb",
    b"\xff\xf3",
    b"\xff\xf2",
    b"\xff\xe3",
)
_AUDIO_FORMS = (b"WAVE", b"AIFF", b"AIFC", b"M4A ")


class Listing:
    """The files under a folder by their relative names, sorted. A single file is a listing of one."""

    def __init__(self, source: Path) -> None:
        self.source = source
        self.root = source if source.is_dir() else source.parent
        self.unreadable: list[Skipped] = []
        self.subfolders: list[tuple[str, ...]] = []
        names = sorted(self._walk()) if source.is_dir() else [source.name]
        self.audio: list[str] = []
        self.others: list[str] = []
        for name in names:
            (self.audio if _is_audio(self.root / name) else self.others).append(name)

    def named(self, *patterns: str) -> list[Path]:
        """Files other than audio, whatever the case of their names."""
        return [
            self.root / name for name in self.others if any(map(PurePosixPath(name.lower()).match, patterns))
        ]

    def required(self, *patterns: str) -> list[Path]:
        if found := self.named(*patterns):
            return found
        raise InputError(f"{self.source} has no {patterns[0]}, which this layout needs. Put it there.")

    def entry(self, name: str) -> Entry:
        return Entry(name, str(self.root / name))

    @functools.cached_property
    def common_depth(self) -> int:
        """How many folder levels all the audio shares, as after unpacking an archive."""
        return len(Path(os.path.commonpath([name.rpartition("/")[0] for name in self.audio] or [""])).parts)

    def folders(self, name: str) -> list[str]:
        """The folders that set a file apart from the rest."""
        return name.split("/")[self.common_depth : -1]

    def _walk(self) -> Iterator[str]:
        visited = set()
        for folder, folders, files in os.walk(self.root, onerror=self._note_unreadable, followlinks=True):
            real = os.path.realpath(folder)
            is_output = folder != str(self.root) and any(marks <= set(files) for marks in _OUR_OWN_FOLDERS)
            if real in visited or is_output:
                folders.clear()
                continue
            visited.add(real)
            folders[:] = sorted(name for name in folders if not name.startswith(".") and name != "__MACOSX")
            relative = Path(folder).relative_to(self.root)
            self.subfolders.append(relative.parts)
            yield from ((relative / name).as_posix() for name in files if not name.startswith("."))

    def _note_unreadable(self, error: OSError) -> None:
        self.unreadable.append(
            Skipped(os.path.relpath(error.filename, self.root), f"cannot be read: {error.strerror}")
        )


def _is_audio(path: Path) -> bool:
    """By extension, so that a broken file is reported; failing that, by its first bytes."""
    if path.suffix.lower() in AUDIO_SUFFIXES:
        return True
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            head = file.read(12)
    except OSError:
        return False
    return head.startswith(_AUDIO_OPENINGS) or head[8:] in _AUDIO_FORMS
