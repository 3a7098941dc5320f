"""Transferring every recording in a folder, with the style analysed once."""

import logging
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from timbreworks.audio.read import AudioSource, check_duration, read_clips, source_paths
from timbreworks.audio.write import check_audio_output
from timbreworks.errors import InputError, Stopped, TimbreworksError
from timbreworks.files import check_writable_folder
from timbreworks.hardware import job_device
from timbreworks.memo import Memo
from timbreworks.metrics.scores import Scores
from timbreworks.optimisation.config import TransferConfig
from timbreworks.optimisation.gains.engine import MIN_SECONDS
from timbreworks.optimisation.jobs import read_content, transfer_clip
from timbreworks.progress import Progress, log, logging_only


@dataclass(frozen=True)
class FolderResult:
    """Each is keyed by the content's path."""

    outputs: dict[Path, Path]
    scores: dict[Path, Scores]
    skipped: dict[Path, str]  # the reason


def run_folder(
    config: TransferConfig,
    folder: Path,
    styles: Sequence[AudioSource],
    output: Path,
    sample_rate: int | None = None,
) -> FolderResult:
    result = FolderResult({}, {}, {})
    outputs = _outputs(folder, output, result.skipped)
    inputs = {path.resolve() for path in (*outputs, *source_paths(*styles))}
    if overwritten := [path for path in outputs.values() if path.resolve() in inputs]:
        raise InputError(
            f"{overwritten[0]} is an input, and would be overwritten. Choose another folder for -o."
        )
    style_clips, memo = read_clips(styles, sample_rate, "style", config.max_seconds), Memo()
    for style in config.loss.blended(style_clips)[0]:
        check_duration(style, MIN_SECONDS)
    check_writable_folder(output)
    job_device(config.device)

    with Progress("Transferring files", len(outputs)) as progress:
        for source, target in outputs.items():
            try:
                check_audio_output(target)
                content, channels = read_content(source, None, config.channels, config.max_seconds)
                try:
                    with logging_only(logging.WARNING):  # one file's progress would bury the folder's
                        scores = transfer_clip(config, content, channels, style_clips, target, memo).scores
                finally:
                    memo.forget(content)
                result.outputs[source] = target
                result.scores.update({source: scores} if scores else {})
            except Stopped:
                raise
            except TimbreworksError as error:
                result.skipped[source] = str(error)
                log.warning("Skipped: %s", error)
            progress.advance(note=source.name)
    if not result.outputs:
        first = next(iter(result.skipped.values()))
        raise InputError(f"None of the {len(result.skipped)} files in {folder} could be transferred. {first}")
    return result


def _outputs(folder: Path, output: Path, skipped: dict[Path, str]) -> dict[Path, Path]:
    """The tree is mirrored in WAV files. Names that would clash keep their old extensions too."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Check the path.")
    if output.resolve() == folder.resolve() or output.is_file():
        raise InputError(f"The content is a folder, so -o must name another folder, and not {output}.")
    if not (sources := list(_files(folder, output.resolve(), skipped))):
        raise InputError(f"{folder} holds no files. Name a folder of recordings, or one file.")
    names = {source: str(source.relative_to(folder).with_suffix(".wav")) for source in sources}
    while True:
        counts = Counter(name.casefold() for name in names.values())
        if not (clashing := [source for source, name in names.items() if counts[name.casefold()] > 1]):
            return {source: output / name for source, name in names.items()}
        for number, source in enumerate(clashing):
            whole = f"{source.relative_to(folder)}.wav"
            names[source] = whole if names[source] != whole else f"{whole[:-4]}-{number + 1}.wav"


def _files(folder: Path, left_out: Path, skipped: dict[Path, str]) -> Iterator[Path]:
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
