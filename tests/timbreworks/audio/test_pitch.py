import csv

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from timbreworks.audio import mu_law
from timbreworks.audio.clip import Clip
from timbreworks.audio.cross_synthesis import crossed
from timbreworks.audio.level import at_rms
from timbreworks.audio.pitch import note_name, notes_in, pitch_range, pitch_track
from timbreworks.audio.read import read_clip
from timbreworks.audio.stream import Stream
from timbreworks.audio.synthetic import melody
from timbreworks.metrics.pitch_correlation import pitch_correlations


def track(clip):
    return pitch_track(Stream.of(Clip(at_rms(clip.samples, 0.1), clip.sample_rate)))


@given(st.floats(28, 100), st.sampled_from(["flute", "reed"]))
def test_a_tone_has_its_pitch(pitch, instrument):
    (note,) = notes_in(track(melody(instrument, [pitch], [2])))
    assert note.pitch == pytest.approx(pitch, abs=0.1)


def test_a_melody_has_its_notes_and_noise_has_none():
    pitches = [48, 49, 61, 61.7, 84] * 4
    found = track(melody("reed", pitches, [2] * 20))
    assert [note.pitch for note in notes_in(found)] == pytest.approx(pitches, abs=0.1)
    assert list(map(note_name, pitch_range([found]))) == ["C3", "C6"]
    noise = Clip(np.random.default_rng(0).standard_normal(44100, np.float32), 22050)
    assert pitch_range([track(noise), track(Clip(np.zeros(9000, np.float32), 8000))]) is None


def test_real_notes_have_their_listed_pitches(recordings):
    with (recordings / "notes" / "notes.tsv").open() as table:
        rows = list(csv.DictReader(table, delimiter="\t"))
    found = [np.nanmedian(track(read_clip(recordings / "notes" / row["file"]))[:60]) for row in rows]
    assert np.mean(np.abs(np.array(found) - [int(row["midi"]) for row in rows]) < 0.5) > 0.95


def test_pitch_correlations_tell_the_melody_from_the_timbre_and_the_timing():
    tune, beats = [60, 64, 67, 71, 62, 65], [2] * 6
    content = melody("flute", tune, beats)
    same, late, other = (
        pitch_correlations(content, result)
        for result in (
            melody("reed", tune, beats),
            melody("flute", tune, [4, 1, 1, 1, 4, 1]),
            melody("flute", [61, 58, 66, 63, 68, 70], beats),
        )
    )
    assert pitch_correlations(content, content) == pytest.approx((1, 1))
    assert min(same) > 0.75 and max(other) < 0.3
    assert late[0] < 0.75 and late[1] > 0.9


def test_phases_mix_on_the_circle_and_magnitudes_by_the_papers_equation():
    own, other = torch.polar(torch.tensor([4.0, 9.0]), torch.tensor([3.0, -3.0]))
    mixed = crossed(own, other, a=0.25, b=0.5, a_m=0.5)
    assert complex(mixed) == pytest.approx(-(0.25 * 4 + 0.75 * 9 + 0.5 * 6), abs=1e-4)
    assert complex(crossed(own, other, 0.25, 0.499, 0.5)) == pytest.approx(complex(mixed), abs=0.01)
    assert abs(complex(crossed(own, -own, 0, 0.5, 0))) == pytest.approx(4)
    torch.testing.assert_close(crossed(own, other, 1, 0, 0), own)
    torch.testing.assert_close(crossed(own, other, 0, 1, 0), other)


@given(st.floats(-1, 1, width=32))
def test_mu_law_keeps_a_sample_to_two_percent(sample):
    wave = torch.tensor([sample, 5.0, -5.0])
    codes = mu_law.to_codes(wave)
    assert codes[1:].tolist() == [255, 0]
    assert float(mu_law.to_wave(codes)[0]) == pytest.approx(sample, abs=0.022 * abs(sample) + 1e-4)
