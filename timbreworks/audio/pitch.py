"""The pitch of one voice at a time, and the notes that it plays."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np
import torch

from timbreworks.audio.level import WORKING_RMS
from timbreworks.audio.stft import Stft
from timbreworks.audio.stream import SpanReader, Stream

_RATE, _STFT = 22050, Stft(4096, 512, 2048)
FRAME_SECONDS = _STFT.hop_samples / _RATE
_OVERSAMPLING = 2  # of the lags, or a high note's peak may fall between two
_HERTZ = (30.0, 4400.0)
_PITCHED = 0.7  # the least correlation at one period
_AS_GOOD = 0.9  # of the best peak: every multiple of a period is a peak too, and the first is wanted
_FAINT = 0.02  # of the working level
_NOTE_FRAMES = 6
_BLOCK_FRAMES = 256
PITCH_CLASSES = ("C", "C#", "D", "D#", "E", "F", "F#", "G", "G#", "A", "A#", "B")


@dataclass(frozen=True)
class Note:
    frames: slice
    pitch: float  # MIDI


def pitch_track(audio: Stream, every: int = 1) -> np.ndarray:
    """MIDI pitch for each frame, and NaN where there is none. The audio is at about the working level.

    With `every`, only one in so many frames is measured, and the others repeat it.
    """
    audio, stft = audio.at_rate(_RATE), replace(_STFT, hop_samples=every * _STFT.hop_samples)
    hop, edge = stft.hop_samples, -(-stft.n_fft // (2 * stft.hop_samples))
    reader, frames, parts = SpanReader(audio.blocks()), stft.frames(audio.frames), []
    for first in range(0, frames, _BLOCK_FRAMES):
        count = min(_BLOCK_FRAMES, frames - first)
        wave = torch.from_numpy(reader.read((first - edge) * hop, (first + count - 1 + edge) * hop))
        parts.append(frame_pitches(stft(wave, edge, edge + count).T, stft, _RATE))
    return torch.cat(parts).numpy().repeat(every)[: _STFT.frames(audio.frames)]


def notes_in(track: np.ndarray) -> list[Note]:
    """Runs of frames that stay within half a semitone of their own mean."""
    runs, mean, count = [], np.nan, 0
    for frame, pitch in enumerate(track.tolist()):
        if not abs(pitch - mean) < 0.5:
            mean, count = pitch, 0
        count += 1
        mean += (pitch - mean) / count
        runs.append(frame + 1 - count)
    spans = (slice(first, first + len(list(run))) for first, run in groupby(runs))
    return [
        Note(span, float(np.median(track[span]))) for span in spans if span.stop - span.start >= _NOTE_FRAMES
    ]


def pitch_over(track: np.ndarray, note: Note) -> float | None:
    """What another track has where the note sounds: None unless most of it is pitched."""
    found = track[note.frames]
    pitched = found[~np.isnan(found)]
    return float(np.quantile(pitched, 0.5, method="lower")) if 2 * len(pitched) > len(found) else None


def pitch_range(tracks: Iterable[np.ndarray]) -> tuple[float, float] | None:
    """The lowest and the highest note, less a few strays at each end."""
    pitches = [note.pitch for track in tracks for note in notes_in(track)]
    if not pitches:
        return None
    low, high = np.quantile(pitches, [0.02, 0.98], method="nearest").round(1).tolist()
    return low, high


def note_name(pitch: float) -> str:
    octave, step = divmod(round(pitch), 12)
    return f"{PITCH_CLASSES[step]}{octave - 1}"


def frame_pitches(frames: torch.Tensor, stft: Stft, sample_rate: int) -> torch.Tensor:
    """By autocorrelation over the window's own (Boersma, 1993), from complex (frames, bins).

    The window is at most half the FFT, and holds three periods of the lowest pitch.
    """
    shortest, longest = (round(_OVERSAMPLING * sample_rate / hertz) for hertz in reversed(_HERTZ))
    window = stft.window(frames)
    both = torch.cat([frames, torch.fft.rfft(window, stft.n_fft)[None]])
    power = both.real.square() + both.imag.square()
    sums = torch.fft.irfft(power, _OVERSAMPLING * stft.n_fft)[:, : longest + 2]
    over_window = sums[:-1] / sums[-1]
    correlation = over_window / (over_window[:, :1] + 1e-20)

    before, here, after = (correlation[:, first : first + longest] for first in range(3))
    # Before its first fall below zero, a peak is only a ripple on the one at no lag.
    is_peak = (here > before) & (here >= after) & (before.cummin(1).values < 0)
    heights = here.where(is_peak, 0).clamp(max=1)
    heights[:, :shortest] = 0
    best = heights.amax(1, keepdim=True)
    at = (heights >= _AS_GOOD * best).int().argmax(1, keepdim=True)
    before, here, after = (values.gather(1, at) for values in (before, here, after))
    lag = at + 1 + 0.5 * (before - after) / (before - 2 * here + after)
    pitch = 69 + 12 * (_OVERSAMPLING * sample_rate / 440 / lag).log2()
    return pitch.where((best > _PITCHED) & (over_window[:, :1] > (_FAINT * WORKING_RMS) ** 2), torch.nan)[
        :, 0
    ]
