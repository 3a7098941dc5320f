"""The demo's music: the opening of Pachelbel's canon, sung by synthetic voices and played by instruments."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from timbreworks.audio.clip import Clip
from timbreworks.audio.level import CEILING
from timbreworks.audio.synthetic import sung
from timbreworks.audio.write import write_clip
from timbreworks.model_names import INSTRUMENTS
from timbreworks.trained.timbre import Timbre

_RATE = 44100
_LINE_SECONDS, _LAST_NOTE_SECONDS = 6.0, 2.0
# MIDI pitches. A line's notes are of equal length.
_BASS = "62 57 59 54 55 50 55 57"
_LINES = (
    "78 76 74 73 71 69 71 73",
    "74 73 71 69 67 66 67 64",
    "62 66 69 67 66 62 66 64 62 59 62 69 67 71 69 67",
    "66 62 64 73 74 78 81 69 71 67 69 66 62 74 74 73",
    "74 73 74 62 61 69 64 66 62 74 73 71 73 78 81 83 79 78 76 79 78 76 74 73 71 69 67 66 64 67 66 64",
)
# Each part's lines, its last note, its level, and its place from left (0) to right (1).
_PARTS = {
    "saxophone": ((_BASS,) * 5, 50, 0.8, 0.5),
    "violin": (_LINES, 62, 1.0, 0.25),
    "flute": (_LINES[:4], 74, 0.8, 0.75),
    "trumpet": (_LINES[:3], 66, 0.6, 0.6),
}


def write_canon(folder: Path) -> dict[str, Path]:
    """Writes the canon before and after `resynth`, and a `content` and a `style` for a transfer."""
    files = {name: folder / f"{name}.wav" for name in ("voices", "instruments", "content", "style")}
    if all(map(Path.exists, files.values())):  # another thread count would give the sweep other bytes
        return files
    voices, instruments = {}, {}
    for name, (lines, last_note, *_) in _PARTS.items():
        notes = [
            (float(pitch), _LINE_SECONDS / len(line.split())) for line in lines for pitch in line.split()
        ]
        voices[name] = sung([*notes, (last_note, _LAST_NOTE_SECONDS)])
        instruments[name] = Timbre.load(INSTRUMENTS[name], "cpu").resynth(voices[name], output_rate=_RATE)
    clips = {
        "voices": _mix(voices),
        "instruments": _mix(instruments),
        "content": _line(instruments["violin"], 3),
        "style": _line(instruments["trumpet"], 2),
    }
    for name, clip in clips.items():
        write_clip(files[name], clip)
    return files


def play_on_each_instrument(recording: Path, folder: Path) -> dict[str, Path]:
    outputs = {name: folder / f"{name}.wav" for name in INSTRUMENTS}
    for name, output in outputs.items():
        Timbre.load(INSTRUMENTS[name], "cpu").resynth_to(recording, output)
    return outputs


def _line(part: Clip, number: int) -> Clip:
    length = round(_LINE_SECONDS * part.sample_rate)
    return replace(part, samples=part.samples[number * length :][:length])


def _mix(parts: dict[str, Clip]) -> Clip:
    """In stereo. The parts end together, so the shorter ones come in later."""
    longest = max(parts.values(), key=lambda part: part.seconds)
    mix = np.zeros((len(longest.samples), 2), np.float32)
    for name, part in parts.items():
        *_, level, place = _PARTS[name]
        mix[-len(part.samples) :] += level * part.samples[:, None] * np.sqrt([1 - place, place])
    return Clip(mix * np.float32(0.8 * CEILING / np.abs(mix).max()), longest.sample_rate)
