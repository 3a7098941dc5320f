"""Files behind an fsspec URL, through a local cache."""

import gzip
import hashlib
import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedReader
from pathlib import Path

import fsspec
from braceexpand import braceexpand
from filelock import FileLock

from timbreworks.errors import InputError, describe
from timbreworks.files import cache_folder, whole_file
from timbreworks.runs.provenance import scrubbed, without_secrets


def is_url(location: str) -> bool:
    return "://" in location


def names_shards(location: str) -> bool:
    return location.partition("?")[0].endswith((".tar", ".gz", ".tgz"))


def join(url: str, name: str) -> str:
    address, mark, query = url.partition("?")
    return f"{address.rstrip('/')}/{name}{mark}{query}"


def gather_shards(location: str) -> Path:
    """A local folder with the shards that a URL, a glob or a pattern such as `a-{00..09}.tar` names."""
    found = [shard for pattern in _expand(location) for shard in _describe_shards(pattern)]
    if not found:
        raise InputError(f"{without_secrets(location)} holds no dataset.json and no .tar shards. Check it.")
    folder = cache_folder("shards") / _digest([(without_secrets(url), stamp) for url, stamp in found])
    with FileLock(folder.with_suffix(".lock")):
        for url, _ in found:
            # The parent's name stays, as it may say which split a shard belongs to.
            path = folder.joinpath(*without_secrets(url).rsplit("/", 2)[-2:])
            if path.exists():
                continue
            if is_url(location):
                with _copying(url, path):
                    pass
            else:
                path.parent.mkdir(parents=True, exist_ok=True)
                path.symlink_to(url.removeprefix("file://"))
    return folder


def unpacked(shard: Path) -> Path:
    """A gzipped shard as a plain tar, since members are read by offset."""
    status = shard.stat()
    path = cache_folder("shards") / _digest([str(shard.resolve()), status.st_size, status.st_mtime_ns])
    if not path.exists():
        with gzip.open(shard) as source, whole_file(path) as copy:
            shutil.copyfileobj(source, copy)
    return path


def _expand(location: str) -> list[str]:
    try:
        return list(braceexpand(location))
    except ValueError:  # an unmatched brace is part of the name
        return [location]


def _describe_shards(pattern: str) -> list[tuple[str, str]]:
    """Each shard's URL, and what would show that it has changed."""
    try:
        system, path = fsspec.url_to_fs(pattern)
        if "*" not in path and names_shards(path):
            paths = [path]
        else:
            paths = sorted(system.glob(path if "*" in path else f"{path.rstrip('/')}/**/*.tar"))
        stamps = ("size", "mtime", "ETag", "LastModified", "updated")
        return [(system.unstrip_protocol(p), str([*map(system.info(p).get, stamps)])) for p in paths]
    except Exception as error:
        raise _unreachable(pattern, error) from None


@contextmanager
def _copying(url: str, path: Path) -> Iterator[BufferedReader]:
    """Download, and let the block look the copy over before it takes its name."""
    with whole_file(path) as copy:
        for block in _blocks(url):
            copy.write(block)
        copy.flush()
        with Path(copy.name).open("rb") as written:
            yield written


def _blocks(url: str) -> Iterator[bytes]:
    try:
        # A stream, since plain web servers do not answer range requests.
        system, path = fsspec.url_to_fs(url)
        with system.open(path, "rb", **({"block_size": 0} if url.startswith("http") else {})) as source:
            while block := source.read(1 << 22):
                yield block
    except Exception as error:
        raise _unreachable(url, error) from None


def _unreachable(url: str, error: Exception) -> InputError:
    cause = " ".join(scrubbed(describe(error)).split())
    return InputError(
        f"Cannot read {without_secrets(url)} ({cause}). Check the address and your access to it."
    )


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()
