import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from timbreworks.audio.clip import Clip
from timbreworks.audio.read import read_clip
from timbreworks.audio.synthetic import melody
from timbreworks.transcription import notes
from timbreworks.transcription.network import FRAME_SECONDS
from timbreworks.transcription.performance import analyse_performance


@settings(max_examples=10)
@given(st.lists(st.integers(48, 84), min_size=1, max_size=4), st.sampled_from(["flute", "reed"]))
def test_a_melody_is_transcribed_with_its_octaves_and_onsets(pitches, instrument):
    found = [
        note
        for note in notes.transcribe(melody(instrument, pitches, [2] * len(pitches)))
        if note.confidence > 0.7
    ]
    assert [note.pitch for note in found] == pitches
    assert [note.first * FRAME_SECONDS for note in found] == pytest.approx(
        np.arange(len(pitches)) / 2, abs=0.04
    )


def test_a_chord_is_transcribed_and_is_no_solo():
    voices = [melody("flute", pitches, [3, 3]).samples for pitches in ([48, 53], [64, 69], [67, 74])]
    performance = analyse_performance(Clip(sum(voices), 22050))
    assert {round(note.pitch) for note in performance.notes} == {48, 53, 64, 69, 67, 74}
    assert performance.is_music and not performance.is_solo


def test_blocks_change_nothing(monkeypatch):
    clip = melody("bell", [60, 64, 67], [1, 2, 1])
    whole = notes.note_probabilities(clip)
    monkeypatch.setattr(notes, "_BLOCK_FRAMES", 20)
    assert np.allclose(notes.note_probabilities(clip), whole, atol=1e-4)


def test_a_singers_pitch_agrees_with_the_musicians_labels(recordings):
    performance = analyse_performance(read_clip(recordings / "phrases/vocadito_1.flac"))
    seconds, hertz = np.loadtxt(recordings / "phrases/vocadito_1_f0.csv", delimiter=",", unpack=True)
    track = np.full(len(performance.is_voiced) + 1, np.nan)
    for note in performance.notes:
        track[note.first : note.last] = note.pitches
    found = track[np.round(seconds[hertz > 0] / FRAME_SECONDS).astype(int)]
    assert performance.is_solo and performance.is_music
    assert np.mean(np.abs(found - 69 - 12 * np.log2(hertz[hertz > 0] / 440)) < 0.5) > 0.88


@pytest.mark.parametrize(
    ("pattern", "kind"),
    [
        ("clips/speech-male.ogg", (False, True)),
        ("clips/speech-female.ogg", (False, True)),
        ("phrases/loop_compus.flac", (False, False)),
        ("phrases/loop_tabla.flac", (False, False)),
        ("esc10/002*/3-*", (False, False)),
        ("phrases/guit_em9.flac", (True, False)),
        ("phrases/sax-phrase.flac", (True, False)),
    ],
)
def test_music_speech_and_noise_are_told_apart(recordings, pattern, kind):
    performance = analyse_performance(read_clip(sorted(recordings.glob(pattern))[0]))
    assert (performance.is_music, performance.is_speech) == kind
