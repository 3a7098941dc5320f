import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st

import timbreworks
from timbreworks.audio.synthetic import melody
from timbreworks.metrics.scores import Gaussian

PITCHES, BEATS = [60, 67, 64, 72, 62], [1, 2, 1, 3, 1]
CONTENT, STYLE = melody("flute", PITCHES, BEATS), melody("reed", [55, 58, 61], [3, 2, 3])


def test_the_scale_runs_from_the_content_to_the_style(recordings):
    speech, trumpet = recordings / "clips/speech-male.ogg", recordings / "clips/trumpet.ogg"
    itself, style = timbreworks.score(speech, speech, trumpet), timbreworks.score(trumpet, speech, trumpet)
    assert (itself.style_score, itself.content_score) == (0, 1)
    assert style.style_score == 1 and style.content_score < 0.15


@given(st.lists(st.floats(-5, 1), min_size=3, max_size=3))
def test_no_score_moves_with_level(exponents):
    clips = melody("bell", PITCHES, BEATS), CONTENT, STYLE
    scaled = [clip.samples * 10**exponent for clip, exponent in zip(clips, exponents, strict=True)]
    found, expected = timbreworks.score(*scaled, sample_rate=22050), timbreworks.score(*clips)
    assert vars(found) == pytest.approx(vars(expected), abs=2e-4)


def test_rhythm_and_pitch_are_heard_apart():
    same_tune = timbreworks.score(melody("reed", PITCHES, BEATS), CONTENT, STYLE)
    other_key = timbreworks.score(melody("reed", np.add(PITCHES, 3), BEATS), CONTENT, STYLE)
    other_timing = timbreworks.score(melody("reed", PITCHES, [2.5, 1.2, 2, 1.8, 0.5]), CONTENT, STYLE)
    assert same_tune.pitch > 0.8 > 0.2 > other_key.pitch
    assert min(same_tune.rhythm, other_key.rhythm) > 0.7 > 0.3 > other_timing.rhythm


def test_a_style_that_is_the_content_scores_zero():
    assert timbreworks.score(STYLE, CONTENT, CONTENT).style_score == 0


def test_the_distance_is_frechets():
    random = np.random.default_rng(0)
    a, b = (random.standard_normal((5, 5)) @ random.standard_normal((5, 200)) + shift for shift in (0, 1))
    p, q = np.cov(a, bias=True), np.cov(b, bias=True)
    squared = np.sum((a.mean(1) - b.mean(1)) ** 2) + np.trace(p + q - 2 * scipy.linalg.sqrtm(p @ q).real)
    assert Gaussian.of([torch.tensor(a)]).distance(Gaussian.of([torch.tensor(b)])) == pytest.approx(
        squared**0.5
    )
