"""From a path or an array to checked audio: a clip in memory, or a stream."""

import math
import numbers
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from timbreworks.audio.byte_range import ByteRange
from timbreworks.audio.clip import Clip
from timbreworks.audio.containers.segment import Fault, Undecodable
from timbreworks.audio.decode import BlockDecoder, TooLong, decode
from timbreworks.audio.downmix import channel_products, mixed_down, to_mono
from timbreworks.audio.stream import Stream
from timbreworks.errors import InputError
from timbreworks.files import PathLike
from timbreworks.progress import log

# A path, an array (with the rate given beside it), or a pair of array and rate.
AudioSource = Any
MAX_SECONDS = 3600.0
_SILENT_PEAK_TO_PEAK = 1e-10
_LARGEST_SAMPLE = 2.0**32  # float files may hold integer-scaled samples, but no more


def read_clip(
    source: AudioSource,
    sample_rate: int | None = None,
    *,
    name: str = "audio",
    min_seconds: float = 0.0,
    max_seconds: float | None = None,
) -> Clip:
    """The source mixed to mono. `sample_rate` is a bare array's, and `name` stands for an array in messages.

    `max_seconds` is the user's setting, where the job has one.
    """
    samples, rate, name = _read(source, sample_rate, name, max_seconds)
    clip = source if isinstance(source, Clip) else Clip(to_mono(samples, rate), rate, name)
    _check_sound([Stream.of(clip)], min_seconds)
    return clip


def read_channels(
    source: AudioSource,
    sample_rate: int | None = None,
    *,
    name: str = "audio",
    min_seconds: float = 0.0,
    max_seconds: float | None = None,
) -> list[Clip]:
    """As `read_clip`, but one clip for each channel. Some of them may be silent, though not all."""
    samples, rate, name = _read(source, sample_rate, name, max_seconds)
    clips = [Clip(np.ascontiguousarray(channel), rate, name) for channel in samples.T]
    _check_sound(list(map(Stream.of, clips)), min_seconds)
    return clips


def read_stream(source: AudioSource, sample_rate: int | None = None, *, min_seconds: float = 0.0) -> Stream:
    """The samples of `read_clip`, but a file may have any length. It is decoded again at each pass."""
    if not isinstance(source, str | os.PathLike):
        clip = read_clip(source, sample_rate, name="The input", min_seconds=min_seconds, max_seconds=math.inf)
        return Stream.of(clip)
    audio, products = _scan(source)
    mono = replace(
        audio, blocks=lambda: mixed_down(audio.blocks(), audio.frames, products, audio.sample_rate)
    )
    _check_sound([mono], min_seconds)
    return mono


def read_channel_streams(
    source: AudioSource, sample_rate: int | None = None, *, min_seconds: float = 0.0
) -> list[Stream]:
    """The samples of `read_channels`, as `read_stream` gives them. Each channel decodes the file itself."""
    if not isinstance(source, str | os.PathLike):
        clips = read_channels(
            source, sample_rate, name="The input", min_seconds=min_seconds, max_seconds=math.inf
        )
        return list(map(Stream.of, clips))
    audio, products = _scan(source)
    streams = [audio.map(partial(np.take, indices=channel, axis=1)) for channel in range(len(products))]
    _check_sound(streams, min_seconds)
    return streams


def read_clips(
    sources: Sequence[AudioSource],
    sample_rate: int | None,
    role: str,
    max_seconds: float | None = None,
    min_seconds: float = 0.0,
) -> list[Clip]:
    if not sources:
        raise InputError(f"No {role} is given. Name at least one audio file.")
    return [
        read_clip(source, sample_rate, name=f"The {role}", min_seconds=min_seconds, max_seconds=max_seconds)
        for source in sources
    ]


def check_readable(path: Path) -> None:
    with _opened(path):
        pass


def is_silent(blocks: Iterable[np.ndarray]) -> bool:
    """A constant offset is no sound either."""
    lowest, highest = np.inf, -np.inf
    for block in blocks:
        lowest, highest = min(lowest, block.min()), max(highest, block.max())
        if highest - lowest >= _SILENT_PEAK_TO_PEAK:
            return False
    return True


def check_duration(clip: Clip | Stream, min_seconds: float) -> None:
    if clip.seconds < min_seconds:
        raise InputError(
            f"{clip.name} is too short: it lasts {clip.seconds:.3g} s, and this method needs "
            f"{min_seconds:.3g} s. Give a longer recording."
        )


def source_paths(*sources: AudioSource) -> list[Path]:
    return [Path(source) for source in sources if isinstance(source, str | os.PathLike)]


def checked_samples(samples: np.ndarray) -> np.ndarray:
    if samples.size == 0:
        raise Undecodable("holds no samples")
    if not max(samples.max(), -samples.min()) <= _LARGEST_SAMPLE:  # a NaN fails any comparison
        raise Undecodable("has NaN or infinite samples")
    return samples


def _check_sound(channels: Sequence[Stream], min_seconds: float) -> None:
    if all(is_silent(channel.blocks()) for channel in channels):
        raise InputError(f"{channels[0].name} is all silence. Give a recording with sound in it.")
    check_duration(channels[0], min_seconds)


def _read(
    source: AudioSource, sample_rate: int | None, name: str, max_seconds: float | None
) -> tuple[np.ndarray, int, str]:
    """Checked samples as (frames, channels), their rate, and their name in messages."""
    name = str(source) if isinstance(source, str | os.PathLike) else name
    when_too_long = "Cut it, or raise max_seconds." if max_seconds else "Cut it: this limit is fixed."
    max_seconds = max_seconds or MAX_SECONDS
    with _as_input_errors(name, when_too_long):
        if isinstance(source, Clip):
            samples, rate, name = source.samples[:, None], source.sample_rate, source.name
        elif isinstance(source, str | os.PathLike):
            samples, rate = _decode_file(Path(source), max_seconds)
        else:
            samples, rate = _from_array(source, sample_rate, name)
        if len(samples) > max_seconds * rate:
            raise TooLong(f"is longer than the limit of {max_seconds:g} s")
        return checked_samples(samples), rate, name


def _scan(source: PathLike) -> tuple[Stream, np.ndarray]:
    """Check a file in one pass. Returns its blocks of (frames, channels), and its `channel_products`."""
    path, decoder = Path(source), BlockDecoder()
    with _as_input_errors(str(source)), _opened(path) as file:
        products = decoder.first_pass(file, lambda blocks: channel_products(map(checked_samples, blocks)))
    _warn_of_faults(path, decoder.faults, decoder.frames / decoder.sample_rate)

    def blocks() -> Iterator[np.ndarray]:
        with _as_input_errors(str(source)), _opened(path) as file:
            yield from decoder.blocks(file)

    return Stream(blocks, decoder.frames, decoder.sample_rate, str(source)), products


@contextmanager
def _as_input_errors(name: str, when_too_long: str = "Cut it.") -> Iterator[None]:
    try:
        yield
    except TooLong as error:
        raise InputError(f"{name} {error}. {when_too_long}") from None
    except Undecodable as error:
        raise InputError(f"{name} {error}. Check the recording, or give another.") from None


@contextmanager
def _opened(path: Path) -> Iterator[ByteRange]:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is a folder or a device. Name an audio file.")
        with ByteRange(path) as file:
            yield file
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def _decode_file(path: Path, max_seconds: float) -> tuple[np.ndarray, int]:
    with _opened(path) as file:
        decoded = decode(file, max_seconds)
    _warn_of_faults(path, decoded.faults, len(decoded.samples) / decoded.sample_rate)
    return decoded.samples, decoded.sample_rate


def _warn_of_faults(path: Path, faults: list[Fault], seconds: float) -> None:
    for fault in faults:
        log.warning("%s %s; using the %.2f s that were read.", path, fault.value, seconds)


def _from_array(source: Any, sample_rate: Any, name: str) -> tuple[np.ndarray, int]:
    if isinstance(source, tuple) and len(source) == 2:
        source, sample_rate = source
    if not isinstance(sample_rate, numbers.Real) or sample_rate < 1 or not float(sample_rate).is_integer():
        raise InputError(f"{name} is an array, so it needs a rate in whole hertz. Pass sample_rate=.")
    array = np.asarray(source.detach().cpu() if hasattr(source, "detach") else source)
    if array.ndim not in (1, 2) or array.dtype.kind not in "fiu":
        raise InputError(f"{name} must be a path, or real samples in one or two dimensions.")
    samples = array.astype(np.float32)
    if array.dtype.kind != "f":
        half_range = 2.0 ** (8 * array.itemsize - 1)
        samples = samples / half_range - (array.dtype.kind == "u")
    if samples.ndim == 1:
        samples = samples[:, None]
    elif samples.shape[0] < samples.shape[1]:  # librosa's order, channels first
        samples = samples.T
    return samples, int(float(sample_rate))
