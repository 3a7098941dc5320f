"""What is played to a method that should sound like one instrument, and how its answers are judged."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from benchmarks.notes import RATE, bent, instruments, joined, note_at, notes_of
from benchmarks.pitch_judge import cents_off, heard_pitches, is_kept
from timbreworks.audio.clip import Clip
from timbreworks.metrics.scores import Scorer

Method = Callable[[Clip], Clip]
NOTE_SECONDS = 2.0
_BENDING = ("flute", "saxophone", "violin")


@dataclass(frozen=True)
class Figures:
    notes: int
    kept: int
    kept_in_octave: int
    gain: float  # the mean over notes
    real_gain: float  # of the target's own notes at those pitches


@functools.cache
def style_of(target: str) -> Clip:
    return joined(list(notes_of(target).values()))


def played_notes(target: str) -> list[tuple[str, int]]:
    """Every recorded note of the other instruments that lies within the target's range."""
    low, high = min(notes_of(target)), max(notes_of(target))
    others = [name for name in instruments() if name != target]
    return [(name, pitch) for name in others for pitch in notes_of(name) if low <= pitch <= high]


def note_figures(method: Method, target: str, every: int = 1) -> Figures:
    played = played_notes(target)[::every]
    results = [method(note_at(name, pitch, NOTE_SECONDS)) for name, pitch in played]
    heard = [heard_pitches(result, 1)[0] for result in results]
    judges = [_scorer(name, pitch, target) for name, pitch in played]
    real = [note_at(target, pitch, NOTE_SECONDS) for _, pitch in played]
    kept = (
        sum(is_kept(found, pitch, octaves) for found, (_, pitch) in zip(heard, played, strict=True))
        for octaves in (1, 0)
    )
    gains = (
        float(np.mean([judge(clip).style_score for judge, clip in zip(judges, clips, strict=True)]))
        for clips in (results, real)
    )
    return Figures(len(played), *kept, *gains)


def bend_errors(method: Method, target: str) -> dict[str, np.ndarray]:
    """Cents for each frame: a fifth's glide in a second, and a vibrato of 50 cents each way at 5.5 Hz."""
    time = np.arange(RATE) / RATE
    curves = {"glide": 7 * time - 3.5, "vibrato": 0.5 * np.sin(2 * np.pi * 5.5 * time)}
    pitch = max(62, int(np.median(list(notes_of(target)))))
    errors = {}
    for name, curve in curves.items():
        contents = [bent(source, pitch, curve) for source in _BENDING if source != target]
        errors[name] = np.concatenate([cents_off(method(content), content) for content in contents])
    return errors


@functools.cache
def _scorer(name: str, pitch: int, target: str) -> Scorer:
    return Scorer(note_at(name, pitch, NOTE_SECONDS), [style_of(target)], version=1)
