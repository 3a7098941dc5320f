"""A user's own WebDataset shards: each audio member, labelled by a `.cls` or `.json` member beside it."""

import json
import posixpath
import tarfile
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

from datamodules.corpora.entries import Entry, Skipped, split_named, split_within
from datamodules.corpora.listing import (
    ARCHIVE_NAME,
    SHARD_NAME,
    Layout,
    Listing,
    has_media_suffix,
    is_audio,
    is_hidden,
    split_suffix,
)
from datamodules.corpora.sources import decompressed
from timbreworks.audio.byte_range import ByteRange
from timbreworks.errors import InputError

Member = tuple[int, int]  # its offset and size
_LABEL_KEYS = ("label", "class", "category", "instrument", "domain")
_LABEL_SUFFIXES = (".json", ".cls")


class WebDataset(Layout):
    def recognises(self, listing: Listing) -> bool:
        """An archive beside the audio that was unpacked from it is no shard."""
        return not listing.audio and any(map(SHARD_NAME.search, listing.others))

    def read(self, listing: Listing) -> Iterator[Entry | Skipped]:
        shards = list(filter(SHARD_NAME.search, listing.others))
        if not shards:
            raise InputError(f"{listing.source} has no .tar file, which this layout needs. Put it there.")
        for name in shards:
            listing.opened_archives.add(name)
            try:
                path, is_whole = decompressed(listing.root / name)
                with ByteRange(path) as file:
                    yield from _Shard(listing, name, str(path), file).read(is_whole)
            except OSError as error:
                yield Skipped(name, f"cannot be read: {error.strerror or error}")


class _Shard:
    def __init__(self, listing: Listing, name: str, path: str, file: ByteRange) -> None:
        self._listing, self._name, self._path, self._file = listing, name, path, file
        self._is_whole = True
        self._audio: list[tuple[str, Member]] = []
        self._labels: dict[tuple[str, str], list[Member]] = defaultdict(list)  # by key and suffix

    def read(self, is_whole: bool) -> Iterator[Entry | Skipped]:
        for name, member in self._members():
            yield from self._sort(name, member)
        if not (is_whole and self._is_whole):
            yield Skipped(self._name, "is cut off or damaged, and only its whole members were read")
        elif not self._audio:
            yield Skipped(self._name, "has no audio")
        keys = self._keys()
        clips_of_key, clips_of_name, seen = (
            Counter(keys),
            Counter(name for name, _ in self._audio),
            Counter[str](),
        )
        for (name, member), key in zip(self._audio, keys, strict=True):
            # A name that is repeated, as in joined archives, has its labels repeated with it.
            source = key if clips_of_key[key] == 1 else name + (f" ({seen[name] + 1})" if seen[name] else "")
            recording = key if clips_of_key[key] > clips_of_name[name] else None
            yield self._entry(source, key, seen[name], member, recording)
            seen[name] += 1
        for key in dict.fromkeys(key for key, _ in self._labels if key not in clips_of_key):
            yield Skipped(f"{self._name}/{key}", "has no audio member")

    def _members(self) -> Iterator[tuple[str, Member | None]]:
        """tarfile passes over damage, so the bytes between its members are checked to be padding."""
        end, places = 0, dict[str, Member | None]()
        try:
            # Zeros end an archive, but another may have been joined on.
            with tarfile.open(self._path, "r:", ignore_zeros=True) as tar:
                for info in tar:
                    self._check_padding(end, info.offset)
                    end, name = tar.offset, posixpath.normpath(info.name)
                    if info.islnk() or info.issym():
                        folder = posixpath.dirname(name) if info.issym() else ""
                        places[name] = places.get(posixpath.normpath(posixpath.join(folder, info.linkname)))
                    elif not info.isdir():
                        is_plain = info.isfile() and not info.issparse()
                        is_there = info.offset_data + info.size <= self._file.size
                        places[name] = (info.offset_data, info.size) if is_plain and is_there else None
                    if not info.isdir():
                        yield info.name, places[name]
        except tarfile.TarError:
            self._is_whole = False
        self._is_whole &= end < self._file.size
        self._check_padding(end, self._file.size)

    def _check_padding(self, start: int, stop: int) -> None:
        if self._file.at(start, min(stop - start, 1 << 20)).strip(b"\0"):
            self._is_whole = False

    def _sort(self, name: str, member: Member | None) -> Iterator[Skipped]:
        stem, suffix = split_suffix(name)
        full_name, last_part = f"{self._name}/{name}", name.rpartition("/")[2]
        if is_hidden(last_part) and (last_part.startswith("._") or not has_media_suffix(name)):
            self._listing.ignored.append(Skipped(full_name, "is hidden"))
        elif member is None:
            yield Skipped(full_name, "is cut off, a link to no earlier member, or not a plain file")
        elif suffix in _LABEL_SUFFIXES:
            self._labels[stem, suffix].append(member)
        elif is_audio(name, self._path, member):
            self._audio.append((name, member))
        elif has_media_suffix(name) or ARCHIVE_NAME.search(name):
            yield Skipped(full_name, "has no audio in a known format")
        else:
            self._listing.ignored.append(Skipped(full_name, "has no audio in a known format"))

    def _keys(self) -> list[str]:
        """Each audio member's: the longest beginning of its name, up to a dot, that has a label member.

        WebDataset ends a key at its first dot, but people's keys have dots in them.
        """
        beginnings = {key for name, _ in self._audio for key in _beginnings(name)}
        for key, suffix in list(self._labels):
            shorter, field = split_suffix(key)
            if key not in beginnings and field[1:].isidentifier() and (shorter, suffix) not in self._labels:
                self._labels[shorter, suffix] = self._labels.pop((key, suffix))  # as in `KEY.meta.json`
        labelled = {key for key, _ in self._labels}
        return [
            next((key for key in _beginnings(name) if key in labelled), split_suffix(name)[0])
            for name, _ in self._audio
        ]

    def _entry(
        self, source: str, key: str, repeat: int, member: Member, recording: str | None
    ) -> Entry | Skipped:
        def text(suffix: str) -> str:
            members = self._labels.get((key, suffix))
            data = self._file.at(*members[min(repeat, len(members) - 1)]) if members else b""
            return data.decode("utf-8-sig").strip()

        try:
            fields: dict[str, Any] = dict(json.loads(text(".json") or "{}"))
            labels = [*(fields.get(name) for name in _LABEL_KEYS), text(".cls") or None]
        except (ValueError, TypeError):
            return Skipped(f"{self._name}/{source}", "has a label member that cannot be read")
        return Entry(
            f"{self._name}/{source}",
            self._path,
            label=next((str(label) for label in labels if isinstance(label, str | int)), None),
            recording=str(fields.get("recording") or "") or (recording and f"{self._name}/{recording}"),
            split=split_named(str(fields.get("split"))) or split_within(self._name),
            fold=fields["fold"] if isinstance(fields.get("fold"), int) else None,
            member=member,
        )


def _beginnings(name: str) -> Iterator[str]:
    yield name
    while (parts := split_suffix(name))[1]:
        yield (name := parts[0])
