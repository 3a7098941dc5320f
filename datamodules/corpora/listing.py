"""One walk over a corpus, and the base class of the layouts that read it."""

import fnmatch
import functools
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from datamodules.corpora.entries import Entry, Skipped
from datamodules.storage.index import DESCRIPTION_FILE, INDEX_FILE, PLAN_FILE
from timbreworks.audio.byte_range import ByteRange
from timbreworks.audio.decode import read_header
from timbreworks.errors import InputError


def _suffixes(names: str) -> frozenset[str]:
    return frozenset(f".{name}" for name in names.split())


# A file with one of these is reported where it cannot be decoded. Any other is judged by its content.
_AUDIO_SUFFIXES = _suffixes(
    "wav wave w64 aif aifc aiff au caf flac aac m4a mka mp3 mp4 oga ogg opus webm wma"
)
_MEDIA_SUFFIXES = _suffixes(
    "3gp ac3 amr ape asf avi dts eac3 flv g722 gsm m2ts m4b m4v mkv mov mp2 mpeg mpg mts mxf ogv pcm raw sph "
    "spx ts tta vob wmv wv"
)
# Asking FFmpeg takes milliseconds, and a corpus may have one of these for each clip.
_DOCUMENT_SUFFIXES = _suffixes(
    "cls csv gif h5 html jams jpeg jpg json jsonl lab mat md mid midi npy npz pdf pkl png pt py textgrid tsv "
    "txt xml yaml yml"
)
_AUDIO_OPENING = re.compile(
    rb"RIFX|RF64|fLaC|OggS|ID3|\xff[\xfb\xf3\xf2\xe3]|.{8}(WAVE|AIF[FC]|M4A )", re.DOTALL
)
_TAR = r"tar(\.(gz|bz2?|xz|lzma|lz|lzo|lz4|zstd?|z))?|tgz|taz|tbz2?|tb2|tz2|txz|tlz|tzo|tzst"
SHARD_NAME = re.compile(rf"\.({_TAR})$", re.IGNORECASE)
ARCHIVE_NAME = re.compile(rf"\.({_TAR}|zip|7z|rar|gz|bz2|xz|zst|parquet)$", re.IGNORECASE)
_OUR_OWN_FOLDERS = ({"run.json"}, {DESCRIPTION_FILE, INDEX_FILE}, {PLAN_FILE})


class Layout:
    """The base class of corpus readers. Select a subclass with ``--layout package:Class``."""

    def recognises(self, listing: "Listing") -> bool:
        """Whether to read this corpus when no layout is named. Only entry points are asked."""
        return False

    def read(self, listing: "Listing") -> Iterable[Entry | Skipped]:
        """Yield an :class:`Entry` for each clip. An audio file that gets none is listed as skipped."""
        raise NotImplementedError("a layout needs a `read` method")

    def expected_classes(self, listing: "Listing") -> list[str]:
        """Classes that are known without their clips, so that an empty one can be reported."""
        return []


class Listing:
    """The files of a corpus, by their names relative to its root. A single file is a listing of one.

    Attributes:
        root: The corpus's folder.
        audio: The files that FFmpeg or libsndfile may decode, sorted.
        others: The rest, sorted.
    """

    def __init__(self, source: Path) -> None:
        self.source = source
        self.root = source if source.is_dir() else source.parent
        self.audio: list[str] = []
        self.others: list[str] = []
        self.subfolders: list[tuple[str, ...]] = []
        self.skipped: list[Skipped] = []
        self.ignored: list[Skipped] = []  # what holds no audio, or is no part of the corpus
        self.opened_archives: set[str] = set()
        for name in sorted(self._walk()) if source.is_dir() else [source.name]:
            (self.audio if is_audio(name, self.path(name)) else self.others).append(name)

    def path(self, name: str) -> str:
        return f"{self.root}/{name}"

    def entry(self, name: str) -> Entry:
        """An :class:`Entry` for the whole of that audio file, with no label."""
        return Entry(name, self.path(name))

    def named(self, *patterns: str) -> list[Path]:
        """The files other than audio that match a glob pattern, in any folder and in any case."""
        wanted = re.compile("|".join(map(fnmatch.translate, patterns)), re.IGNORECASE)
        return [self.root / name for name in self.others if wanted.match(name.rpartition("/")[2])]

    def required(self, *patterns: str) -> list[Path]:
        """Like :meth:`named`, but raise ``InputError`` if there is none."""
        if found := self.named(*patterns):
            return found
        raise InputError(f"{self.source} has no {patterns[0]}, which this layout needs. Put it there.")

    @functools.cached_property
    def common_depth(self) -> int:
        """How many folder levels all the audio shares, as after unpacking an archive."""
        return len(
            Path(os.path.commonpath(list({name.rpartition("/")[0] for name in self.audio}) or [""])).parts
        )

    def folders(self, name: str) -> list[str]:
        """The folders that set a file apart from the rest."""
        return name.split("/")[self.common_depth : -1]

    def _walk(self) -> Iterator[str]:
        visited: dict[str, str] = {}
        for folder, folders, files in os.walk(self.root, onerror=self._note_unreadable, followlinks=True):
            relative = Path(folder).relative_to(self.root)
            prefix = "".join(f"{part}/" for part in relative.parts)
            first_visit = visited.setdefault(os.path.realpath(folder), prefix)
            is_output = prefix and any(marks.issubset(files) for marks in _OUR_OWN_FOLDERS)
            if is_output or first_visit != prefix:
                reason = "is a dataset or a run" if is_output else f"is the same as {first_visit or './'}"
                self.ignored.append(Skipped(prefix, reason))
                folders.clear()
                continue
            self.subfolders.append(relative.parts)
            self.ignored += [Skipped(f"{prefix}{name}/", "is hidden") for name in folders if is_hidden(name)]
            folders[:] = sorted(name for name in folders if not is_hidden(name))
            for name in sorted(files):
                if is_hidden(name):
                    is_sound = has_media_suffix(name) and not name.startswith("._")  # macOS's attributes
                    (self.skipped if is_sound else self.ignored).append(Skipped(prefix + name, "is hidden"))
                else:
                    yield prefix + name

    def _note_unreadable(self, error: OSError) -> None:
        name = os.path.relpath(error.filename, self.root)
        self.skipped.append(Skipped(name, f"cannot be read: {error.strerror}"))


def is_hidden(name: str) -> bool:
    return name.startswith(".") or name == "__MACOSX"


def split_suffix(name: str) -> tuple[str, str]:
    """The name without its extension, and that in lower case."""
    stem, suffix = os.path.splitext(name)  # noqa: PTH122 (pathlib is ten times slower)
    return stem, suffix.lower()


def stem_of(name: str) -> str:
    return split_suffix(name.rpartition("/")[2])[0]


def has_media_suffix(name: str) -> bool:
    return (suffix := split_suffix(name)[1]) in _AUDIO_SUFFIXES or suffix in _MEDIA_SUFFIXES


def is_audio(name: str, path: str, member: tuple[int, int] | None = None) -> bool:
    suffix = split_suffix(name)[1]
    if suffix in _AUDIO_SUFFIXES:
        return True
    try:
        if not os.path.isfile(path):  # noqa: PTH113
            return False
        with ByteRange(path, *(member or ())) as file:
            if _AUDIO_OPENING.match(file.at(0, 12)):
                return True
            return not (suffix in _DOCUMENT_SUFFIXES or ARCHIVE_NAME.search(name)) and bool(read_header(file))
    except OSError:
        return False
