"""Whether two recordings have the same notes."""

import numpy as np

from timbreworks.transcription.notes import Note

_ONSET_FRAMES = 4  # 64 ms, since each onset is only placed to within a frame
_SURE_FRAMES = 12  # a shorter note counts for less, as does one of which the transcriber is unsure


def note_f1(content: list[Note], result: list[Note]) -> float:
    """The F1 of notes matched one to one, by pitch with its octave and by onset. Both are in onset order."""
    waiting: dict[int, list[Note]] = {}
    for note in reversed(result):
        waiting.setdefault(note.pitch, []).append(note)
    matched = 0.0
    for note in content:
        candidates = waiting.get(note.pitch, [])
        while candidates and candidates[-1].first < note.first - _ONSET_FRAMES:
            candidates.pop()
        if candidates and candidates[-1].first <= note.first + _ONSET_FRAMES:
            matched += _weight(note) + _weight(candidates.pop())
    total = sum(map(_weight, (*content, *result)))
    return matched / total if total else 1.0


def _weight(note: Note) -> float:
    return note.confidence**2 * float(np.clip((note.last - note.first) / _SURE_FRAMES, 0, 1))
