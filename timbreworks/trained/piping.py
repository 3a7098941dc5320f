"""`resynth` with standard input or standard output in place of a file."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from itertools import groupby
from pathlib import Path
from typing import IO, Any

from timbreworks.audio.pipes import WavPipe, read_pipe
from timbreworks.audio.write import check_audio_output
from timbreworks.errors import InputError
from timbreworks.models.harmonic.model import HarmonicAutoencoder
from timbreworks.trained.resynthesis import ResynthConfig
from timbreworks.trained.timbre import Timbre


def resynth_piped(
    timbre: Timbre, source: IO[bytes] | Path, output: IO[bytes] | Path, config: ResynthConfig
) -> dict[str, Any]:
    """From pipe to pipe, a causal model answers each block as it comes. All else waits for the end."""
    if isinstance(output, Path):
        check_audio_output(output, [source] if isinstance(source, Path) else [])
        with _as_file(source) as path:
            return timbre.resynth_to(path, output, **asdict(config))
    is_causal = isinstance(timbre.model, HarmonicAutoencoder) and not config.mixes_input
    if is_causal and config.channels == "mono" and not isinstance(source, Path):
        _play_live(timbre, source, output, config)
        return {}
    with _as_file(source) as path:
        result = timbre.resynthesis(path, None, config)
        pipe = WavPipe(output, result.audio.sample_rate, result.channels, result.audio.frames)
        for block in result.audio.blocks():
            pipe.write(block)
        result.out_of_range()
    return {}


def _play_live(timbre: Timbre, source: IO[bytes], output: IO[bytes], config: ResynthConfig) -> None:
    pipe, output_rate = None, config.output_rate
    for rate, blocks in groupby(read_pipe(source), lambda block: block[1]):  # joined files may change it
        output_rate = output_rate or rate
        pipe = pipe or WavPipe(output, output_rate)
        stream = timbre.stream(rate, octaves=config.octaves, room=config.room, output_rate=output_rate)
        for samples, _ in blocks:
            pipe.write(stream(samples))
        pipe.write(stream.flush())
        stream.pitch_counts.report("standard input", timbre.pitch_range, config.octaves)


@contextmanager
def _as_file(source: IO[bytes] | Path) -> Iterator[Path]:
    if isinstance(source, Path):
        yield source
        return
    with tempfile.TemporaryDirectory(prefix="timbreworks-") as scratch:
        with (path := Path(scratch, "standard input")).open("wb") as file:
            shutil.copyfileobj(source, file)
        try:
            yield path
        except InputError as error:
            raise InputError(str(error).replace(str(path), "Standard input")) from None
