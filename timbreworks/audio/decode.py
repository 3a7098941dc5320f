"""Decoding audio files by their content, whatever their name.

libsndfile goes first, as it is exact and reads the WAV variants that FFmpeg refuses. FFmpeg takes the rest.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import soundfile

from timbreworks.audio.byte_range import ByteRange
from timbreworks.audio.truncation import is_cut_off, mp3_declared_bytes

_UNKNOWN_LENGTH = 1 << 62
# Playlists and the like are left out: they would make FFmpeg open other files and addresses.
_FFMPEG_FORMATS = "aac,ac3,aiff,amr,ape,asf,au,avi,caf,flac,matroska,mov,mp3,ogg,w64,wav,wv"


class Undecodable(Exception):
    """Its message completes the sentence 'This file ...'."""


class TooLong(Undecodable):
    pass


@dataclass(frozen=True, eq=False)
class Decoded:
    samples: np.ndarray  # (frames, channels) float32
    sample_rate: int
    cut_off: bool


def decode(file: ByteRange, max_seconds: float = float("inf")) -> Decoded:
    if file.size == 0:
        raise Undecodable("is empty")
    try:
        file.seek(0)
        samples, rate = _with_libsndfile(file, max_seconds)
        broke_off = False
    except soundfile.SoundFileError:
        file.seek(0)
        samples, rate, broke_off = _with_ffmpeg(file, max_seconds)
    return Decoded(samples, rate, broke_off or is_cut_off(file, len(samples)))


def _with_libsndfile(file: ByteRange, max_seconds: float) -> tuple[np.ndarray, int]:
    with soundfile.SoundFile(file) as sound:
        if sound.frames == 0 or sound.frames >= _UNKNOWN_LENGTH or _guessed_length(sound, file):
            raise soundfile.SoundFileError("no length in the header, as in a file written to a pipe")
        _check_length(sound.frames, sound.samplerate, max_seconds)
        return sound.read(dtype="float32", always_2d=True), sound.samplerate


def _guessed_length(sound: soundfile.SoundFile, file: ByteRange) -> bool:
    """Without a Xing frame libsndfile guesses an mp3's length from its first bit rate, and stops there."""
    return sound.format == "MP3" and mp3_declared_bytes(file) is None


def _with_ffmpeg(file: ByteRange, max_seconds: float) -> tuple[np.ndarray, int, bool]:
    import av  # most files never need it, and it takes a moment to load

    blocks: list[np.ndarray] = []
    rate, frames, declared_seconds, broke_off = 0, 0, None, False
    try:
        with av.open(file, "r", options={"format_whitelist": _FFMPEG_FORMATS}) as container:
            if not container.streams.audio:
                raise Undecodable("has no audio stream")
            stream = container.streams.audio[0]
            if "mp4" in container.format.name and stream.duration and stream.time_base:
                declared_seconds = stream.duration * stream.time_base
            for block, rate in _float_blocks(container.decode(stream)):
                blocks.append(block)
                frames += len(block)
                _check_length(frames, rate, max_seconds)
    except (av.FFmpegError, OSError, ValueError):
        if not blocks:
            raise Undecodable("is not audio in a known format, or is damaged") from None
        broke_off = True
    if not blocks:
        raise Undecodable("holds no samples")
    if declared_seconds:  # AAC fills its last packet with padding that only the container knows of
        declared = round(declared_seconds * rate)
        broke_off |= frames < declared - rate // 4
        frames = min(frames, declared)
    return np.concatenate(blocks)[:frames], rate, broke_off


def _float_blocks(frames: Iterable) -> Iterator[tuple[np.ndarray, int]]:
    import av

    converter = av.AudioResampler(format="flt")  # interleaved: PyAV mishandles eight or more planes
    for frame in frames:
        for block in converter.resample(frame):
            yield block.to_ndarray().reshape(block.samples, -1), block.sample_rate


def _check_length(frames: int, rate: int, max_seconds: float) -> None:
    if frames > max_seconds * rate:
        raise TooLong(f"is longer than the limit of {max_seconds:g} s")
