"""A recording's notes, laid out in voices: the excitation of the parallel translator."""

import numpy as np
from scipy.ndimage import binary_opening, uniform_filter1d

from timbreworks.audio.clip import Clip, fit_length
from timbreworks.audio.level import WORKING_RMS, Moments
from timbreworks.hardware import torch_threads
from timbreworks.models.parallel_wavenet import EXCITATION_CHANNELS, LEAD_SECONDS, TAIL_SECONDS
from timbreworks.models.wavenet import TranslatorModelConfig
from timbreworks.transcription.network import FRAME_SECONDS
from timbreworks.transcription.performance import PlayedNote, analyse_performance

_PEAK_FRAMES = 5  # of the transcriber's
_SHORTEST_UNPITCHED_SECONDS = 0.1  # a shorter gap between notes is no sound of its own
_SOLO_POLYPHONY = 1.6  # a voice and its echoes. Chords over their root have one period too, but more notes
_LEVEL_SECONDS = 0.02


def excitation_of(samples: np.ndarray, config: TranslatorModelConfig) -> np.ndarray:
    """(voices, frames, channels), as `Excitation` names them. The first voice has all that is not a note."""
    step = config.frame_samples / config.sample_rate
    times = (np.arange(-(-len(samples) // config.frame_samples)) + 0.5) * step
    with torch_threads(1):  # rounding depends on the threads, and may tip a note over a threshold
        notes = analyse_performance(Clip(samples, config.sample_rate), _SOLO_POLYPHONY).notes
    gain = Moments.of([samples]).level / WORKING_RMS
    voices, free_from, is_note = list[np.ndarray](), list[int](), np.zeros(len(times), bool)
    for note in notes:
        onset, end = note.first * FRAME_SECONDS, (note.last - 1) * FRAME_SECONDS
        first, middle, last = times.searchsorted(
            [onset - LEAD_SECONDS, end + TAIL_SECONDS / 2, end + TAIL_SECONDS]
        )
        voice = next((number for number, frame in enumerate(free_from) if frame <= first), len(voices))
        if voice == len(voices):
            voices.append(np.zeros((len(times), EXCITATION_CHANNELS), np.float32))
            free_from.append(0)
        voices[voice][first:last] = _note_frames(note, times[first:last] - onset, gain)
        free_from[voice], is_note[first:middle] = last + 1, True  # a silent frame parts two notes

    unpitched = np.zeros((len(times), EXCITATION_CHANNELS), np.float32)
    is_gap = ~is_note
    if notes:
        is_gap = binary_opening(is_gap, np.ones(max(1, round(_SHORTEST_UNPITCHED_SECONDS / step)), bool))
    power = np.square(fit_length(samples, len(times) * config.frame_samples)).reshape(len(times), -1).mean(1)
    unpitched[:, 0] = is_gap * np.sqrt(uniform_filter1d(power, max(1, round(_LEVEL_SECONDS / step))).clip(0))
    return np.stack([unpitched, *voices])


def _note_frames(note: PlayedNote, since_onset: np.ndarray, gain: float) -> np.ndarray:
    """Only its peak level is kept: how it swells and dies away is the decoder's to say."""
    own_times = np.arange(len(note.pitches)) * FRAME_SECONDS
    level = gain * uniform_filter1d(note.levels.numpy(), _PEAK_FRAMES).max()
    bend = np.interp(since_onset, own_times, note.pitches.numpy() - note.pitch)
    released = (since_onset - own_times[-1]).clip(0)
    return np.stack(np.broadcast_arrays(level, note.pitch, bend, since_onset + LEAD_SECONDS, released), 1)
