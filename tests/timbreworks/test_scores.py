import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import timbreworks
from timbreworks.audio.level import at_rate_and_rms, at_rms
from timbreworks.audio.read import read_clip
from timbreworks.audio.stft import Stft
from timbreworks.audio.synthetic import melody
from timbreworks.metrics.spectral import Gaussian
from timbreworks.numba_cache import guarded_librosa

STFT = Stft(1024, 256)
PITCHES, BEATS = [60, 67, 64, 72, 62], [1, 2, 1, 3, 1]
CONTENT, STYLE = melody("flute", PITCHES, BEATS), melody("reed", [55, 58, 61], [3, 2, 3])


def test_the_scale_runs_from_the_content_to_the_style(recordings):
    speech, trumpet = recordings / "clips/speech-male.ogg", recordings / "clips/trumpet.ogg"
    itself, style = timbreworks.score(speech, speech, trumpet), timbreworks.score(trumpet, speech, trumpet)
    assert (itself.style_score, itself.content_score) == (0, 1)
    assert style.style_score == 1 and style.content_score < 0.15


@settings(max_examples=8)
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


@pytest.fixture(
    scope="module", params=["phrases/sax-phrase.flac", "music/piano/bach*", "clips/speech-male.ogg"]
)
def real_pair(recording, request):
    paths = recording(request.param), recording("clips/trumpet.ogg")
    return [at_rate_and_rms(read_clip(path), 22050, 0.1)[: 4 * 22050] for path in paths]


def scores_of(result, content, style):
    return timbreworks.score(np.asarray(result), content, style, sample_rate=22050)


def spectrum(samples):
    return STFT(torch.from_numpy(samples))


def test_an_octave_up_and_random_band_gains_cost_content(real_pair):
    content, style = real_pair
    with guarded_librosa() as librosa:
        octave_up = scores_of(librosa.effects.pitch_shift(content, sr=22050, n_steps=12), *real_pair)
    frames = spectrum(content)
    decibels = 6 * torch.randn(27, frames.shape[1], generator=torch.Generator().manual_seed(0))
    gains = 10 ** (decibels.repeat_interleave(19, dim=0) / 20)
    flickering = scores_of(STFT.inverse(frames * gains, len(content)), *real_pair)
    assert scores_of(content, content, style).content_score == 1
    assert octave_up.notes < 0.2 and octave_up.content_score < 0.7
    assert flickering.smoothness < 0.5 and flickering.content_score < 0.7


def test_neither_an_equaliser_nor_noise_earns_style(real_pair):
    content, style = real_pair
    own, wanted = (spectrum(samples).abs().mean(1, keepdim=True) for samples in real_pair)
    equalised = STFT.inverse(spectrum(content) * wanted / own, len(content))
    white = np.random.default_rng(0).standard_normal(len(content), np.float32)
    noise = at_rms(STFT.inverse(spectrum(white) * wanted, len(content)).numpy(), 0.1)
    for fake in (equalised, noise, content + noise / 3):
        assert scores_of(fake, content, style).style_score < 0.2


def test_unpitched_content_is_scored_by_its_rhythm(recordings):
    drums = read_clip(recordings / "phrases/loop_compus.flac")
    late = timbreworks.score((np.roll(drums.samples, 5000), drums.sample_rate), drums, STYLE)
    assert late.content_score == pytest.approx(max(late.rhythm, 0), abs=0.03) and late.content_score < 0.4


def test_version_1_gives_the_scores_of_the_first_release():
    scores = timbreworks.score(melody("bell", PITCHES, BEATS), CONTENT, STYLE, version=1)
    assert (scores.notes, scores.score_version) == (None, 1)
    found = scores.style_score, scores.content_score, scores.rhythm, scores.pitch
    assert found == pytest.approx((-0.3467, 0.4089, 0.7406, 0.0773), abs=2e-4)
