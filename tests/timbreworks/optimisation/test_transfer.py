import itertools
from dataclasses import replace

import numpy as np
import pytest
import soundfile
import torch
from hypothesis import given
from hypothesis import strategies as st

import timbreworks
from timbreworks.audio.clip import Clip
from timbreworks.audio.level import rms
from timbreworks.audio.read import read_clip
from timbreworks.audio.stft import Stft, magnitude
from timbreworks.audio.synthetic import melody, random_melody
from timbreworks.optimisation import stretches

RATE = 22050
CONTENT = melody("flute", [60, 67, 64, 72, 62], [1, 2, 1, 3, 1]).samples
STYLE = random_melody("reed", 5, seed=3).samples
NOISE = (0.1 * np.random.default_rng(0).standard_normal(2 * RATE)).astype(np.float32)


def transfer(content=CONTENT, style=STYLE, **settings):
    return timbreworks.transfer(content, style, sample_rate=RATE, **{"preset": "tiny"} | settings)


def matched(content=CONTENT, style=STYLE, **settings):
    """With the scores of version 1, which count colour alone."""
    result = transfer(content, style, **{"start": "matched"} | settings)
    return replace(result, scores=timbreworks.score(result, content, style, sample_rate=RATE, version=1))


def assert_like_content(result, content):
    assert (len(result.samples), result.sample_rate) == (len(content.samples), content.sample_rate)
    assert 20 * np.log10(rms(result.samples) / rms(content.samples)) == pytest.approx(0, abs=1)
    assert np.abs(result.samples).max() < 1


def test_the_matched_preset_moves_real_speech_to_a_violin_and_keeps_its_timing(recordings):
    speech, violin = (
        Clip(clip.samples[5 * clip.sample_rate : 8 * clip.sample_rate], clip.sample_rate)
        for clip in map(read_clip, (recordings / "clips/speech-female.ogg", recordings / "clips/strings.ogg"))
    )
    result = matched(speech, violin, preset="matched")
    assert_like_content(result, speech)
    assert result.scores.style_score > 0.55 and result.scores.rhythm > 0.85 and result.scores.pitch > 0.5


def test_full_strength_keeps_the_pauses_under_a_style_of_one_long_sound(recordings):
    speech, crow = (
        read_clip(recordings / "clips/speech-male.ogg"),
        sorted(recordings.glob("esc10/009*/4-*"))[0],
    )
    speech = (speech.samples[16000:96000], 16000)
    scores = timbreworks.score(timbreworks.transfer(speech, crow, strength=1), speech, crow, version=1)
    assert scores.style_score > 0.4 and scores.rhythm > 0.85


def test_with_the_matched_start_strength_runs_from_the_content_to_the_texture():
    none, some, full = (matched(strength=strength).scores for strength in (0, 0.6, 1))
    assert none.style_score < 0.02 and none.content_score > 0.99
    assert 0.25 < some.style_score < full.style_score
    assert some.pitch > 0.8 > full.pitch


def test_the_seed_decides_the_audio_and_leaves_torchs_own_alone():
    state = torch.get_rng_state()
    first, again, other = (transfer(seed=seed, start="noise").samples for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.allclose(first, other, atol=1e-3)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("content", "style"),
    [
        (Clip(np.tile(CONTENT, 7), RATE), Clip(STYLE[:4000], RATE)),
        (Clip(CONTENT[:4001], RATE), Clip(np.tile(STYLE, 40), RATE)),
        (Clip(CONTENT[:-1], 8000), Clip(STYLE, 96000)),
        (Clip(CONTENT, 35467), Clip(STYLE, 11025)),
        (Clip(np.clip(20 * CONTENT, -0.5, 0.5), RATE), Clip(np.clip(20 * STYLE, -1, 1), RATE)),
        (Clip(np.pad(CONTENT, (0, 3 * RATE)), RATE), Clip(np.pad(STYLE, 10 * RATE), RATE)),
        (Clip(CONTENT, RATE), Clip(CONTENT, RATE)),
    ],
    ids=["long content", "long style", "8 kHz", "odd rates", "clipped", "silences", "same clip"],
)
@pytest.mark.parametrize("start", ["auto", "matched"])
def test_awkward_pairs_give_the_contents_length_and_level(content, style, start):
    result = transfer(content, style, start=start)
    assert_like_content(result, content)
    assert not result.diverged


@pytest.mark.parametrize("gains", [[1e-5], [1, -1], [0, 0, 0, 1, 0, 0]])
def test_quiet_opposed_and_lone_channels_give_the_same_transfer(gains):
    result, clean = transfer(CONTENT[:, None] * np.float32(gains)), transfer()
    # Magnitudes, since Griffin-Lim turns a difference in rounding into one in phase.
    found, expected = (
        magnitude(Stft(1024, 256)(torch.from_numpy(samples)))
        for samples in (result.samples / max(gains), clean.samples)
    )
    assert (found - expected).norm() < 0.05 * expected.norm()


@pytest.mark.parametrize(
    "settings",
    [
        {"optim.name": "adam", "optim.lr": 0.003},
        {"start": "content", "phase.iterations": 0},
        {"phase.start": "spsi", "phase.iterations": 0},
        {"phase.start": "random"},
        {"representation.frequency": "log", "representation.bands": 600},
        {"representation.frequency": "mel"},
        {"representation.domain": "waveform"},
        {"representation.domain": "waveform", "start": "content", "stretch.seconds": 1.2},
        {"loss.bound_weight": 1e-3, "loss.time_envelope_weight": 0.1, "loss.frequency_envelope_weight": 1},
    ],
    ids=str,
)
def test_each_part_of_the_engine_moves_toward_the_style(settings):
    result = matched(**settings)
    assert_like_content(result, Clip(CONTENT, RATE))
    assert all(curve[-1] < curve[0] for curve in result.losses)
    assert result.scores.style_score > 0.05


def test_a_blend_leans_to_the_heavier_style():
    def nearness(blend):
        result = transfer(style=[STYLE, NOISE], loss={"blend": blend})
        return [
            timbreworks.score(result, CONTENT, style, sample_rate=RATE).style_score
            for style in (STYLE, NOISE)
        ]

    mostly_reed, mostly_noise = nearness([9, 1]), nearness([1, 9])
    assert mostly_reed[0] > mostly_noise[0] and mostly_reed[1] < mostly_noise[1]
    assert np.array_equal(transfer(style=[STYLE, NOISE], loss={"blend": [1, 0]}).samples, transfer().samples)


@pytest.mark.parametrize(
    "settings", [{"name": "adam", "lr": 1e12}, {"lr": 1e20, "line_search": False}, {"name": "adam", "lr": 30}]
)
def test_a_diverged_run_writes_its_best_state_and_says_so(tmp_path, caplog, settings):
    result = matched(output=tmp_path / "out.wav", optim=settings)
    assert result.diverged and "diverged" in caplog.text
    assert_like_content(read_clip(tmp_path / "out.wav"), Clip(CONTENT, RATE))
    assert result.scores.style_score > 0.3


@given(st.integers(1, 5000), st.integers(4, 600), st.data())
def test_stretches_cover_every_frame_and_overlap(frames, longest, data):
    overlap = data.draw(st.integers(0, longest // 2))
    length = stretches.stretch_length(frames, longest, overlap)
    spans = stretches.spans(frames, length, min(overlap, length // 2))
    assert length <= longest and (spans[0][0], spans[-1][1]) == (0, frames)
    assert all(a[0] < b[0] <= a[1] - min(overlap, length // 2) for a, b in itertools.pairwise(spans))


@pytest.mark.parametrize("domain", ["spectrogram", "waveform"])
def test_a_steady_sound_has_no_seam(domain):
    tone = np.sin(2 * np.pi * np.outer(np.arange(6 * RATE) / RATE, [440, 880, 1320])).sum(1) / 5
    settings = {"stretch": {"seconds": 1.5, "overlap_seconds": 0.3}, "representation": {"domain": domain}}
    result = timbreworks.texture(
        tone, seconds=6, sample_rate=RATE, preset="tiny", optim={"steps": 40}, **settings
    )
    assert len(result.losses) == 5
    spectrum = magnitude(Stft(1024, 256)(torch.from_numpy(result.samples)))[:, 10:-10]
    # A click would splash above the partials, and a bad fade would dip the level.
    splash, level = spectrum[200:].square().sum(0).log10(), spectrum.square().sum(0).log10()
    assert splash.max() < splash.median() + 1
    assert torch.nn.functional.avg_pool1d(level[None], 10, 1).min() > level.median() - 0.6


def test_long_silence_and_quiet_passages_survive_stretches():
    content = np.concatenate([np.tile(CONTENT, 2), np.zeros(6 * RATE), np.tile(CONTENT, 3) / 10])
    samples = transfer(content, NOISE, stretch={"seconds": 2}).samples
    loud, silent, quiet = (rms(samples[a * RATE : b * RATE]) for a, b in ((0, 3), (6, 8), (12, 15)))
    assert silent < 1e-4 * loud
    assert quiet / loud == pytest.approx(0.1, rel=0.3)


def test_a_texture_is_any_length_of_new_sound_like_its_source(recordings, tmp_path):
    rain = read_clip(next((recordings / "esc10/002 - Rain").glob("1-*")))
    source = Clip(rain.samples[: rain.sample_rate], rain.sample_rate)
    result = timbreworks.texture(source, tmp_path / "rain.flac", seconds=7.5, preset="tiny")
    assert soundfile.info(tmp_path / "rain.flac").frames == 7.5 * rain.sample_rate
    assert rms(result.samples) == pytest.approx(rms(source.samples), rel=0.05)
    assert timbreworks.score(result, (NOISE, RATE), source, version=1).style_score > 0.6
    spectrum = np.fft.rfft(result.samples)
    assert np.fft.irfft(np.abs(spectrum) ** 2)[4000:-4000].max() < 0.2 * np.sum(result.samples**2), (
        "it repeats"
    )


@pytest.mark.gpu
@pytest.mark.parametrize("extractor", ["three_stack", "mcdermott"])
def test_a_gpu_scores_as_the_cpu_does(extractor):
    cpu, gpu = (transfer(device=d, extractor={"name": extractor}).scores for d in ("cpu", "cuda"))
    assert vars(gpu) == pytest.approx(vars(cpu), abs=0.05)
