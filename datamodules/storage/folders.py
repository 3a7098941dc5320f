"""Where a dataset lies: a folder on disk, or one behind a URL."""

import json
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import IO, Any

from datamodules.storage import remote
from timbreworks.errors import InputError
from timbreworks.files import remove_partial_files, whole_file
from timbreworks.runs.lock import check_ours_or_empty, sole_writer
from timbreworks.runs.provenance import without_secrets

_BLOCK_BYTES = 1 << 20


class LocalFolder:
    def __init__(self, location: str) -> None:
        self.name, self._path = location, Path(location).absolute()
        self.location = str(self._path)

    def blocks(self, name: str) -> Iterator[bytes]:
        """Raises `remote.Missing` where there is no such file."""
        try:
            with (self._path / name).open("rb") as file:
                yield from iter(lambda: file.read(_BLOCK_BYTES), b"")
        except OSError as error:
            is_missing = isinstance(error, FileNotFoundError | NotADirectoryError | IsADirectoryError)
            raise (remote.Missing if is_missing else InputError)(
                f"Cannot read {self._path / name}: {error.strerror}."
            ) from None

    def writing(self, name: str) -> AbstractContextManager[IO[bytes]]:
        """The file appears whole or not at all."""
        return whole_file(self._path / name)

    def names(self, subfolder: str = "") -> list[str]:
        return sorted(path.name for path in (self._path / subfolder).glob("*"))

    def remove(self, name: str) -> None:
        if (self._path / name).is_dir():
            shutil.rmtree(self._path / name, ignore_errors=True)
        else:
            (self._path / name).unlink(missing_ok=True)

    def check_ours_or_empty(self, *markers: str) -> None:
        check_ours_or_empty(Path(self.name), *markers)

    @contextmanager
    def locked(self) -> Iterator[None]:
        with sole_writer(Path(self.name)):
            yield
            remove_partial_files(self._path)  # of a cluster's nodes that died


class RemoteFolder:
    def __init__(self, location: str) -> None:
        self.name, self.location = without_secrets(location), location

    def blocks(self, name: str) -> Iterator[bytes]:
        return remote.download(remote.join(self.location, name))

    @contextmanager
    def writing(self, name: str) -> Iterator[IO[bytes]]:
        """Written to a local file first, so that a failed upload can be tried again."""

        def upload(system: remote.FileSystem, path: str) -> None:
            if "file" in system.protocol:  # object stores have no folders, and would make a bucket
                system.makedirs(path.rpartition("/")[0], exist_ok=True)
            system.put_file(file.name, path)

        with tempfile.NamedTemporaryFile(prefix="timbreworks-") as file:
            yield file
            file.flush()
            remote.with_file_system(remote.join(self.location, name), "write", upload)

    def names(self, subfolder: str = "") -> list[str]:
        url = remote.join(self.location, subfolder)
        try:
            paths = remote.with_file_system(url, "list", lambda system, path: system.ls(path, detail=False))
        except remote.Missing:
            return []
        return sorted(filter(None, (path.rpartition("/")[2] for path in paths)))

    def remove(self, name: str) -> None:
        url = remote.join(self.location, name)
        with suppress(remote.Missing):
            remote.with_file_system(url, "remove", lambda system, path: system.rm(path, recursive=True))

    def check_ours_or_empty(self, *markers: str) -> None:
        if remote.is_http(self.location):
            raise InputError(f"Cannot write to {self.name} over HTTP. Name a folder, or an s3:// URL.")
        if (names := self.names()) and set(names).isdisjoint(markers):
            raise InputError(f"{self.name} already holds other files, such as {names[0]}. Choose a new one.")

    def locked(self) -> AbstractContextManager[None]:
        """Object stores have no locks."""
        return nullcontext()


Folder = LocalFolder | RemoteFolder


def folder_at(location: str) -> Folder:
    return RemoteFolder(location) if remote.is_url(location) else LocalFolder(location)


def is_folder_url(location: str) -> bool:
    """And not the URL of a shard, or a pattern of them."""
    return remote.is_url(location) and not re.search(r"[*{]|\.(tar(\.\w+)?|tgz)$", location.partition("?")[0])


def write_json(folder: Folder, name: str, value: Any, indent: int | None = None) -> None:
    with folder.writing(name) as file:
        file.write(json.dumps(value, indent=indent).encode() + b"\n")


def read_json(folder: Folder, name: str) -> Any:
    """None where there is no such file."""
    try:
        return json.loads(read_if_present(folder, name) or "null")
    except ValueError:
        raise InputError(f"{folder.name}/{name} is damaged. Restore it, or remove it.") from None


def read_if_present(folder: Folder, name: str) -> bytes | None:
    try:
        return b"".join(folder.blocks(name))
    except remote.Missing:
        return None


def lines(folder: Folder, name: str) -> Iterator[bytes]:
    rest = b""
    for block in folder.blocks(name):
        *whole, rest = (rest + block).split(b"\n")
        yield from whole
    if rest:
        yield rest
