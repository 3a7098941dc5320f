"""Bringing a corpus within the readers' reach: downloaded, gathered from a pattern, or decompressed."""

import bz2
import gzip
import hashlib
import json
import lzma
import posixpath
import shutil
import subprocess
import sys
import zlib
from pathlib import Path
from typing import IO, Any

from braceexpand import braceexpand

from datamodules.corpora.listing import SHARD_NAME
from datamodules.ordered import ordered_map
from datamodules.storage import remote
from timbreworks.errors import InputError
from timbreworks.files import cache_folder, whole_file
from timbreworks.locks import locked
from timbreworks.progress import Progress
from timbreworks.runs.provenance import without_secrets

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

_LIBRARIES: dict[bytes, Any] = {
    b"\x1f\x8b": gzip,
    b"BZh": bz2,
    b"\xfd7zXZ\0": lzma,
    b"\x5d\0\0": lzma,
    b"\x28\xb5\x2f\xfd": zstd,
    b"\x50\x2a\x4d\x18": zstd,  # as pzstd starts
}
# tar runs a program for these too.
_PROGRAMS = {b"LZIP": "lzip", b"\x89LZO": "lzop", b"\x1f\x9d": "gzip", b"\x04\x22\x4d\x18": "lz4"}
_DOWNLOAD_THREADS = 8


def needs_gathering(source: str) -> bool:
    return remote.is_url(source) or (not Path(source).exists() and bool(set(source) & set("{*")))


def gather(source: str) -> Path:
    """A folder in the cache with the files that a URL, a glob or a pattern such as `a-{00..09}.tar` names."""
    versions = {url: version for pattern in _expand(source) for url, version in _find(pattern).items()}
    if not versions:
        raise InputError(f"{without_secrets(source)} holds no dataset.json, shards or audio. Check it.")
    places = {url: posixpath.normpath("/" + without_secrets(url).rpartition("://")[2]) for url in versions}
    # Each file's own folder stays in its name, as that may say its class or its split.
    root = posixpath.commonpath([posixpath.dirname(posixpath.dirname(place)) for place in places.values()])
    folder = cache_folder("corpora") / _digest([(places[url], versions[url]) for url in versions])

    def fetch(url: str) -> None:
        path = folder / posixpath.relpath(places[url], root)
        if path.exists():
            return
        if remote.is_url(source):
            with whole_file(path) as copy:
                copy.writelines(remote.download(url))
        else:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.symlink_to(url.removeprefix("file://"))

    with locked(folder.with_suffix(".lock")), Progress("Gathering", len(versions)) as progress:
        for _ in ordered_map(fetch, versions, _DOWNLOAD_THREADS):
            progress.advance()
    return folder


def decompressed(shard: Path) -> tuple[Path, bool]:
    """A plain tar, since members are read by offset, and whether all of it could be decompressed."""
    with shard.open("rb") as file:
        head = file.read(262)
    magic = next((magic for magic in (*_LIBRARIES, *_PROGRAMS) if head.startswith(magic)), None)
    if magic is None or head[257:] == b"ustar":
        return shard, True
    status = shard.stat()
    whole = cache_folder("corpora") / _digest([str(shard.resolve()), status.st_size, status.st_mtime_ns])
    if whole.exists():
        return whole, True
    # The final name is given only to what is known to be whole.
    unchecked = whole.with_suffix(".unchecked")
    with locked(whole.with_suffix(".lock")):
        with whole_file(unchecked) as copy:
            is_whole = _decompress(shard, magic, copy)
        return (unchecked.replace(whole) if is_whole else unchecked), is_whole


def _decompress(shard: Path, magic: bytes, copy: IO[bytes]) -> bool:
    with shard.open("rb") as packed:
        if program := _PROGRAMS.get(magic):
            if not shutil.which(program):
                raise InputError(f"{shard} is compressed with {program}, which is not installed. Install it.")
            done = subprocess.run([program, "-dc"], stdin=packed, stdout=copy, stderr=subprocess.DEVNULL)
            return done.returncode == 0
        with _LIBRARIES[magic].open(packed) as source:
            while True:
                try:
                    block = source.read1(1 << 20)
                except (OSError, EOFError, zlib.error, lzma.LZMAError, zstd.ZstdError):
                    return False
                if not block:
                    return True
                copy.write(block)


def _expand(source: str) -> list[str]:
    try:
        return list(braceexpand(source))
    except ValueError:  # an unmatched brace is part of the name
        return [source]


def _find(pattern: str) -> dict[str, str]:
    """Each file's URL, and what would show that it has changed."""
    address = pattern.partition("?")[0] if remote.is_http(pattern) else pattern
    if "*" not in address and SHARD_NAME.search(address):
        return {
            pattern if remote.is_url(pattern) else str(Path(pattern).absolute()): remote.version_of(pattern)
        }

    def search(system: remote.FileSystem, path: str) -> dict[str, Any]:
        matches = system.glob(path, detail=True) if "*" in path else {path: {"type": "directory"}}
        for match in [match for match, info in matches.items() if info["type"] == "directory"]:
            matches |= system.find(match, detail=True)
        files = {name: info for name, info in sorted(matches.items()) if info["type"] != "directory"}
        return {system.unstrip_protocol(name): info for name, info in files.items()}

    try:
        files = remote.with_file_system(pattern, "list", search)
    except remote.Missing:
        return {}
    if remote.is_http(pattern):  # a web page links to all sorts of things
        return {url: remote.version_of(url) for url in files if SHARD_NAME.search(url)}
    return {url: remote.version_in(info) for url, info in files.items()}


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()
