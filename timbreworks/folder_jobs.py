"""One job for each file under a folder. A bad file is listed with its reason, and the rest go on."""

import logging
import os
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path
from typing import TypeVar

from timbreworks.errors import InputError, Stopped, TimbreworksError
from timbreworks.files import check_writable_folder
from timbreworks.progress import Progress, log, logging_only

Result = TypeVar("Result")


def for_each_file(
    label: str, folder: Path, files: Collection[Path], job: Callable[[Path], Result], skipped: dict[Path, str]
) -> dict[Path, Result]:
    """Raises an error only if every file fails."""
    results = {}
    with Progress(label, len(files)) as progress:
        for file in files:
            try:
                with logging_only(logging.WARNING):  # one file's progress would bury the folder's
                    results[file] = job(file)
            except Stopped:
                raise
            except TimbreworksError as error:
                skipped[file] = str(error)
                log.warning("Skipped: %s", error)
            progress.advance(note=file.name)
    if not results:
        first = next(iter(skipped.values()), "Name a folder of recordings, or one file.")
        raise InputError(f"None of the {len(skipped)} files in {folder} could be used. {first}")
    return results


def mirrored_outputs(
    folder: Path,
    output: Path,
    skipped: dict[Path, str],
    inputs: Iterable[Path] = (),
    suffixes: Collection[str] = (".wav",),
) -> dict[Path, Path]:
    """The tree is mirrored in WAV files. Names that would clash keep their old extensions too.

    `suffixes` are those that the job will write in place of `.wav`.
    """
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Check the path.")
    if output.resolve() == folder.resolve() or output.is_file():
        raise InputError(f"The input is a folder, so -o must name another folder, and not {output}.")
    if not (sources := list(files_under(folder, skipped, output.resolve()))):
        raise InputError(f"{folder} holds no files. Name a folder of recordings, or one file.")
    names = {source: str(source.relative_to(folder).with_suffix(".wav")) for source in sources}
    while True:
        counts = Counter(name.casefold() for name in names.values())
        if not (clashing := [source for source, name in names.items() if counts[name.casefold()] > 1]):
            break
        for number, source in enumerate(clashing):
            whole = f"{source.relative_to(folder)}.wav"
            names[source] = whole if names[source] != whole else f"{whole[:-4]}-{number + 1}.wav"
    outputs = {source: output / name for source, name in names.items()}
    read = {path.resolve() for path in (*outputs, *inputs)}
    written = (path.with_suffix(suffix) for path in outputs.values() for suffix in suffixes)
    if overwritten := [path for path in written if path.resolve() in read]:
        raise InputError(
            f"{overwritten[0]} is an input, and would be overwritten. Choose another folder for -o."
        )
    check_writable_folder(output)
    return outputs


def files_under(folder: Path, skipped: dict[Path, str], left_out: Path | None = None) -> Iterator[Path]:
    """In order, without hidden files or earlier results. A linked folder is entered once."""

    def unreadable(error: OSError) -> None:
        skipped[Path(error.filename)] = f"{error.filename} cannot be read: {error.strerror}."

    seen = {left_out}
    for parent, folders, names in os.walk(folder, onerror=unreadable, followlinks=True):
        if (real := Path(parent).resolve()) in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        yield from (Path(parent, name) for name in sorted(names) if not name.startswith("."))
