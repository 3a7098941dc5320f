"""The notes of a recording: their pitches, and where each begins and ends."""

import functools
import itertools
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import load_file

from timbreworks.audio.clip import Clip
from timbreworks.audio.level import at_rate_and_rms
from timbreworks.hardware import seeded
from timbreworks.transcription.network import (
    CONTEXT_FRAMES,
    HOP_SAMPLES,
    LOWEST_PITCH,
    SAMPLE_RATE,
    Transcriber,
    log_spectra,
)

_BLOCK_FRAMES = 512
_ONSET, _SURE, _HELD = 0.5, 0.5, 0.25  # probabilities: of a repeated note; at a note's peak; through its run
_SHORTEST_FRAMES = 4


@dataclass(frozen=True, eq=False)
class Note:
    first: int  # frames of `network.FRAME_SECONDS`
    last: int  # one past its end
    pitch: int  # MIDI
    confidence: float


def transcribe(clip: Clip) -> list[Note]:
    """In the order of their onsets."""
    sounding, beginning = note_probabilities(clip)
    notes = [
        Note(first, last, LOWEST_PITCH + int(row), float(sounding[row, first:last].mean()))
        for row in np.flatnonzero(sounding.max(1) > _SURE)
        for first, last in _note_spans(sounding[row], beginning[row])
    ]
    return sorted(notes, key=lambda note: (note.first, note.pitch))


@torch.no_grad()
def note_probabilities(clip: Clip) -> np.ndarray:
    """(2, pitches, frames): that a note sounds, and that one begins."""
    wave = torch.from_numpy(at_rate_and_rms(clip, SAMPLE_RATE, 1.0))
    frames, blocks = 1 + len(wave) // HOP_SAMPLES, []
    for first in range(0, frames, _BLOCK_FRAMES):
        last = min(first + _BLOCK_FRAMES, frames)
        logits = _network()(log_spectra(wave, first - CONTEXT_FRAMES, last + CONTEXT_FRAMES)[None])
        blocks.append(logits[0, :, CONTEXT_FRAMES:-CONTEXT_FRAMES].sigmoid())
    return torch.cat(blocks, dim=1).transpose(1, 2).numpy()


def _note_spans(sounding: np.ndarray, beginning: np.ndarray) -> list[tuple[int, int]]:
    """Each run of one pitch is cut wherever that pitch is struck again."""
    edges = np.flatnonzero(np.diff(np.maximum(sounding, beginning / 2) > _HELD, prepend=False, append=False))
    padded = np.pad(beginning, 2)
    is_onset = (beginning > _ONSET) & (
        beginning == np.lib.stride_tricks.sliding_window_view(padded, 5).max(1)
    )
    spans = []
    for start, stop in edges.reshape(-1, 2).tolist():
        cuts = [start, *(start + np.flatnonzero(is_onset[start:stop])).tolist(), stop]
        for first, last in itertools.pairwise(cuts):
            if last - first >= _SHORTEST_FRAMES and sounding[first:last].max() > _SURE:
                spans.append((first, last))
    return spans


@functools.cache
def _network() -> Transcriber:
    with seeded(0):
        network = Transcriber()
    network.load_state_dict(load_file(Path(__file__).with_name("transcriber.safetensors")))
    return network.eval()
