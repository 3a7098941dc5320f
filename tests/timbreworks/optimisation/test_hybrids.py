import numpy as np
import pytest
import soundfile

import timbreworks
from timbreworks.audio.clip import Clip
from timbreworks.audio.level import at_rms, rms
from timbreworks.audio.synthetic import melody, random_melody
from timbreworks.optimisation import hybrids

METHODS = ["morph", "envelope", "mosaic"]
CONTENT, STYLE = melody("flute", [60, 67, 64, 72], [2, 1, 2, 1]), random_melody("reed", 3, seed=3)


@pytest.mark.parametrize("method", METHODS)
def test_the_command_and_the_function_agree_at_the_contents_length_and_level(cli, pair, tmp_path, method):
    made = cli(
        "hybrid", method, *pair, "-o", tmp_path / "out.flac", "--plot", tmp_path / "p.png", "--json"
    ).json
    content, rate = soundfile.read(pair[0], dtype="float32")
    same, soft, faint = (
        timbreworks.hybrid(method, content / by, pair[1], sample_rate=rate) for by in (1, 10, 1000)
    )
    written = soundfile.read(tmp_path / "out.flac")[0]
    assert (tmp_path / "p.png").exists()
    assert len(written) == len(content) and rms(written) == pytest.approx(rms(content), rel=0.02)
    assert same.scores.style_score == pytest.approx(made["style_score"], abs=0.01)
    np.testing.assert_allclose(same.samples, written, atol=1e-4)
    np.testing.assert_allclose(100 * faint.samples, soft.samples, atol=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_a_sound_crossed_with_itself_comes_back(method):
    np.testing.assert_allclose(
        timbreworks.hybrid(method, CONTENT, CONTENT).samples, CONTENT.samples, atol=5e-3
    )


@pytest.mark.parametrize("method", METHODS)
def test_blocks_change_nothing(method, monkeypatch):
    whole = timbreworks.hybrid(method, CONTENT, STYLE, mosaic={"neighbours": 3}).samples
    monkeypatch.setattr(hybrids, "BLOCK_FRAMES", 11)
    parts = timbreworks.hybrid(method, CONTENT, STYLE, mosaic={"neighbours": 3}).samples
    np.testing.assert_allclose(parts, whole, atol=1e-4)


def test_each_method_takes_what_it_should_from_each_sound():
    for method in METHODS:  # version 1 counts colour alone, which is all that `envelope` takes
        result = timbreworks.hybrid(method, CONTENT, STYLE)
        assert timbreworks.score(result, CONTENT, STYLE, version=1).style_score > 0.1
    assert timbreworks.hybrid("envelope", CONTENT, STYLE).scores.pitch > 0.7
    assert timbreworks.hybrid("envelope", CONTENT, STYLE, envelope={"of": "content"}).scores.pitch < 0.4
    repeated = np.resize(STYLE.samples, len(CONTENT.samples))
    bare = timbreworks.hybrid("morph", CONTENT, STYLE, morph={"a_m": 0}).samples
    np.testing.assert_allclose(at_rms(bare, 0.1), at_rms(repeated, 0.1), atol=1e-3)
    swapped = Clip(np.roll(STYLE.samples[: 80 * 256], 40 * 256), STYLE.sample_rate)  # by whole hops
    assert np.corrcoef(timbreworks.hybrid("mosaic", swapped, STYLE).samples, swapped.samples)[0, 1] > 0.9


def test_mistakes_are_refused(cli, pair, tmp_path):
    out = ("-o", tmp_path / "out.wav")
    soundfile.write(tmp_path / "short.wav", CONTENT.samples[:500], 22050)
    soundfile.write(tmp_path / "silent.wav", np.zeros(9000), 22050)
    assert cli("hybrid", "mosiac", *pair, *out).is_refusal("Did you mean 'mosaic'")
    assert cli("hybrid", *pair, *out).is_refusal("morph, envelope or mosaic")
    assert cli("hybrid", "morph", *pair, *out, "morph.a=2").is_refusal("morph.a")
    assert cli("hybrid", "morph", *pair, "-o", pair[1]).is_refusal("never overwritten")
    assert cli("hybrid", "morph", pair[0], tmp_path / "short.wav", *out).is_refusal("short.wav", "too short")
    assert cli("hybrid", "mosaic", tmp_path / "silent.wav", pair[1], *out).is_refusal("silence")
    assert not out[1].exists()
