"""Writing audio in the format that the file's extension names."""

import io
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import soundfile

from timbreworks.audio.byte_range import ByteRange
from timbreworks.audio.clip import Clip
from timbreworks.audio.decode import decode
from timbreworks.audio.level import CEILING, rms
from timbreworks.errors import InputError
from timbreworks.files import check_output_file, write_bytes

_FORMATS = {
    ".wav": ("WAV", "PCM_24"),
    ".flac": ("FLAC", "PCM_24"),
    ".aiff": ("AIFF", "PCM_24"),
    ".aif": ("AIFF", "PCM_24"),
    ".ogg": ("OGG", "VORBIS"),
    ".opus": ("OGG", "OPUS"),
    ".mp3": ("MP3", "MPEG_LAYER_III"),
    ".m4a": ("MP4", "AAC"),
}
_MPEG_RATES = (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000)
_RATES = {
    "OPUS": (8000, 12000, 16000, 24000, 48000),
    "VORBIS": _MPEG_RATES,
    "MPEG_LAYER_III": _MPEG_RATES,
    "AAC": _MPEG_RATES,
}
_TOO_QUIET_FOR_24_BITS = 1e-4
_QUIETEST_LOSSY, _QUIETEST_FLAC = 3e-5, 3e-7
_BLOCK_FRAMES = 1 << 15  # libsndfile's Vorbis encoder overflows the stack on one long write


def check_audio_output(path: Path, inputs: Iterable[Path] = ()) -> None:
    check_output_file(path, inputs)
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"{path}: the extension chooses the format. End it in one of {', '.join(_FORMATS)}.")


def check_level(path: Path, level: float) -> None:
    """Lossy codecs turn a very quiet take into silence or hiss. WAV and AIFF go over to floats."""
    container, codec = _FORMATS[path.suffix.lower()]
    if level < (_QUIETEST_LOSSY if codec in _RATES else _QUIETEST_FLAC if container == "FLAC" else 0):
        decibels = 20 * np.log10(level)
        raise InputError(
            f"{path}: this format cannot hold audio as quiet as {decibels:.0f} dB. Write a .wav."
        )


def writable_rate(path: Path, sample_rate: int) -> int:
    """Lossy codecs take only some rates: the next one up, or their highest."""
    rates = _RATES.get(_FORMATS[path.suffix.lower()][1], (sample_rate,))
    return next((rate for rate in rates if rate >= sample_rate), rates[-1])


def write_clip(path: Path, clip: Clip) -> None:
    container, codec = _FORMATS[path.suffix.lower()]
    rate = writable_rate(path, clip.sample_rate)
    samples = clip.at_rate(rate)
    if codec == "PCM_24" and container != "FLAC" and rms(samples) < _TOO_QUIET_FOR_24_BITS:
        codec = "FLOAT"
    write_bytes(path, encode(samples, rate, container, codec))
    if codec in _RATES:
        # Lossy codecs overshoot, so a result just under full scale could still clip on playback.
        with ByteRange(path) as file:
            peak = np.abs(decode(file).samples).max()
        if peak >= 1:
            write_clip(path, Clip(samples * np.float32(CEILING / peak), rate))


def encode(samples: np.ndarray, sample_rate: int, container: str, codec: str) -> bytes:
    buffer = io.BytesIO()
    if codec == "AAC":
        _encode_aac(buffer, samples, sample_rate)
    else:
        with soundfile.SoundFile(buffer, "w", sample_rate, 1, codec, format=container) as sound:
            for start in range(0, len(samples), _BLOCK_FRAMES):
                sound.write(samples[start : start + _BLOCK_FRAMES])
    return buffer.getvalue()


def _encode_aac(buffer: io.BytesIO, samples: np.ndarray, sample_rate: int) -> None:
    import av

    # The default time scale counts milliseconds, which would round the length.
    with av.open(buffer, "w", format="ipod", options={"movie_timescale": str(sample_rate)}) as container:
        stream = container.add_stream("aac", rate=sample_rate, layout="mono")
        frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(samples)[None], format="fltp", layout="mono")
        frame.sample_rate, frame.pts = sample_rate, 0
        container.mux([*stream.encode(frame), *stream.encode(None)])
