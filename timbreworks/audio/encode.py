"""Encoding a stream into an open file: AAC with FFmpeg, and all else with libsndfile."""

from collections.abc import Callable
from typing import IO, Any

import numpy as np
import soundfile

from timbreworks.audio.stream import Stream

_BLOCK_FRAMES = 1 << 15  # libsndfile's Vorbis encoder overflows the stack on one long write


def encode(file: IO[bytes], audio: Stream, channels: int, container: str, codec: str) -> None:
    sink = _Sink(file)
    try:
        if codec == "AAC":
            _with_ffmpeg(sink, audio, channels)
        else:
            _with_libsndfile(sink, audio, channels, container, codec)
    finally:
        sink.check()


def _with_libsndfile(sink: "_Sink", audio: Stream, channels: int, container: str, codec: str) -> None:
    with soundfile.SoundFile(sink, "w", audio.sample_rate, channels, codec, format=container) as sound:
        for block in audio.blocks():
            for start in range(0, len(block), _BLOCK_FRAMES):
                sound.write(block[start : start + _BLOCK_FRAMES])
            sink.check()


def _with_ffmpeg(sink: "_Sink", audio: Stream, channels: int) -> None:
    import av

    layout = "mono" if channels == 1 else "stereo"
    # The default time scale counts milliseconds, which would round the length.
    with av.open(sink, "w", format="ipod", options={"movie_timescale": str(audio.sample_rate)}) as container:
        stream, done = container.add_stream("aac", rate=audio.sample_rate, layout=layout), 0
        for block in audio.blocks():
            frame = av.AudioFrame.from_ndarray(
                np.ascontiguousarray(np.atleast_2d(block.T)), format="fltp", layout=layout
            )
            frame.sample_rate, frame.pts, done = audio.sample_rate, done, done + len(block)
            container.mux(stream.encode(frame))
            sink.check()
        container.mux(stream.encode(None))


class _Sink:
    """Encoders call these from C, where an exception is lost. A full disk is kept here until `check`."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._error: OSError | None = None

    def write(self, data: bytes) -> int:
        self._attempt(self._file.write, data)
        return len(data)

    def seek(self, offset: int, whence: int = 0) -> int:
        self._attempt(self._file.seek, offset, whence)
        return self.tell()

    def tell(self) -> int:
        return self._file.tell()

    def check(self) -> None:
        if self._error:
            raise self._error

    def _attempt(self, action: Callable[..., int], *arguments: Any) -> None:
        try:
            action(*arguments)
        except OSError as error:
            self._error = self._error or error
