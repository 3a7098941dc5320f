"""Decoding audio files by their content, whatever their name.

libsndfile goes first, as it is exact and reads the WAV variants that FFmpeg refuses. FFmpeg takes the rest.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import soundfile

from timbreworks.audio.byte_range import ByteRange
from timbreworks.audio.truncation import is_cut_off, mp3_declared_bytes

Summary = TypeVar("Summary")
_UNKNOWN_LENGTH = 1 << 62
_BLOCK_FRAMES = 1 << 16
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
    def whole(blocks: Iterable[np.ndarray]) -> np.ndarray:
        parts = list(blocks)
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    decoder = BlockDecoder(max_seconds, _UNKNOWN_LENGTH)
    samples = decoder.first_pass(file, whole)
    return Decoded(samples, decoder.sample_rate, decoder.cut_off)


class BlockDecoder:
    """Blocks of (frames, channels) float32. The first pass picks the library and sets the attributes."""

    def __init__(self, max_seconds: float = float("inf"), block_frames: int = _BLOCK_FRAMES) -> None:
        self._max_seconds, self._block_frames, self._by_ffmpeg = max_seconds, block_frames, False
        self.sample_rate, self.frames, self.cut_off = 0, 0, False

    def first_pass(self, file: ByteRange, summarise: Callable[[Iterable[np.ndarray]], Summary]) -> Summary:
        """`summarise` is called afresh where libsndfile gives up, which it may do at any point."""
        if file.size == 0:
            raise Undecodable("is empty")
        try:
            summary = summarise(self._counted(file))
        except soundfile.SoundFileError:
            self._by_ffmpeg = True
            summary = summarise(self._counted(file))
        self.cut_off = self.cut_off or is_cut_off(file, self.frames)
        return summary

    def blocks(self, file: ByteRange) -> Iterator[np.ndarray]:
        file.seek(0)
        return self._with_ffmpeg(file) if self._by_ffmpeg else self._with_libsndfile(file)

    def _counted(self, file: ByteRange) -> Iterator[np.ndarray]:
        self.frames = 0
        for block in self.blocks(file):
            self.frames += len(block)
            self._check_length(self.frames)
            yield block
        if not self.frames:
            raise Undecodable("holds no samples")

    def _with_libsndfile(self, file: ByteRange) -> Iterator[np.ndarray]:
        with _ForwardOnly(file) as sound:
            if sound.frames == 0 or sound.frames >= _UNKNOWN_LENGTH or _guessed_length(sound, file):
                raise soundfile.SoundFileError("no length in the header, as in a file written to a pipe")
            self.sample_rate, left = sound.samplerate, sound.frames
            self._check_length(left)
            while left and len(block := sound.read(min(left, self._block_frames), "float32", True)):
                left -= len(block)
                yield block

    def _with_ffmpeg(self, file: ByteRange) -> Iterator[np.ndarray]:
        import av  # most files never need it, and it takes a moment to load

        frames, declared = 0, None
        try:
            with av.open(file, "r", options={"format_whitelist": _FFMPEG_FORMATS}) as container:
                if not container.streams.audio:
                    raise Undecodable("has no audio stream")
                stream = container.streams.audio[0]
                for block, self.sample_rate in _float_blocks(container.decode(stream)):
                    # AAC fills its last packet with padding that only the container knows of.
                    if "mp4" in container.format.name and stream.duration and stream.time_base:
                        declared = round(stream.duration * stream.time_base * self.sample_rate)
                    if len(kept := block if declared is None else block[: declared - frames]):
                        frames += len(kept)
                        yield kept
        except (av.FFmpegError, OSError, ValueError):
            if not frames:
                raise Undecodable("is not audio in a known format, or is damaged") from None
            self.cut_off = True
        self.cut_off |= frames < (declared or 0) - self.sample_rate // 4

    def _check_length(self, frames: int) -> None:
        if frames > self._max_seconds * self.sample_rate:
            raise TooLong(f"is longer than the limit of {self._max_seconds:g} s")


class _ForwardOnly(soundfile.SoundFile):
    """soundfile seeks after each read where it can, and in an mp3 every seek leaves a glitch."""

    def seekable(self) -> bool:
        return False


def _guessed_length(sound: soundfile.SoundFile, file: ByteRange) -> bool:
    """Without a Xing frame libsndfile guesses an mp3's length from its first bit rate, and stops there."""
    return sound.format == "MP3" and mp3_declared_bytes(file) is None


def _float_blocks(frames: Iterable) -> Iterator[tuple[np.ndarray, int]]:
    import av

    converter = av.AudioResampler(format="flt")  # interleaved: PyAV mishandles eight or more planes
    for frame in frames:
        for block in converter.resample(frame):
            yield block.to_ndarray().reshape(block.samples, -1), block.sample_rate
