"""The presets and studies, against what the papers and their authors' code give."""

import numpy as np
import pytest

import timbreworks
from lightning_modules.classifier.task import CLASSIFIER
from sweeps.specs.space import Space
from sweeps.studies import resolve_study
from sweeps.studies.bandwidth import bandwidth_gain
from timbreworks.audio.clip import Clip
from timbreworks.audio.spectrogram import Spectrogram
from timbreworks.audio.write import write_clip
from timbreworks.optimisation.config import TEXTURE, TRANSFER
from timbreworks.settings import flatten


def test_each_arm_of_trained_weights_has_the_appendixs_loss_weights(pair, tmp_path):
    config = resolve_study("trained-weights", list(map(str, pair)), "data", tmp_path, [], {}).config
    keys = ("start", "extractor.random", "loss.content_weight", "loss.style_weight", "loss.bound_weight")
    arms = {tuple(arm[key] for key in keys) for arm in Space(config.space, flatten(config.base)).grid()}
    assert config.trials == 4 and arms == {
        ("noise", False, 1, 1e3, 1),
        ("noise", True, 10, 1e7, 1e-3),
        ("content", False, 1, 1e5, 10),
        ("content", True, 1, 1e8, 1e-3),
    }


def test_huzaifah_and_wyses_log_axis_has_513_bands_from_the_tenth_bin():
    configs = [
        schema.resolve("huzaifah-wyse", overrides={"representation.frequency": "log"}).representation
        for schema in (TRANSFER, TEXTURE)
    ]
    paper = CLASSIFIER.resolve("paper", overrides={"model.spectrogram.frequency": "log"})
    for spectrogram in map(Spectrogram, [*configs, paper.model.spectrogram]):
        assert spectrogram.rows == 513 and spectrogram.remap[0].argmax() == 10


def test_verma_and_smiths_clip_is_optimised_whole():
    content, style = np.random.default_rng(0).standard_normal((2, round(2.57 * 16000))) / 10
    quick = {"extractor": {"filters": 1}, "optim": {"steps": 1}, "phase": {"iterations": 0}}
    result = timbreworks.transfer(content, style, sample_rate=16000, preset="verma-smith", **quick)
    assert len(result.losses) == 1


@pytest.mark.parametrize(("hertz", "gain"), [(2000, 0), (1000, 0.5), (500, 1), (250, 0.5), (4000, -0.5)])
def test_the_bandwidth_gain_is_the_share_of_octaves_covered(tmp_path, hertz, gain):
    def chord(top):
        return np.sin(2 * np.pi * np.outer(np.arange(16000) / 16000, [100, top])).mean(1, dtype="f4") / 2

    inputs = [tmp_path / "content.wav", tmp_path / "style.wav"]
    for path, top in zip(inputs, (2000, 500), strict=True):
        write_clip(path, Clip(chord(top), 16000))
    result = {"inputs": inputs, "samples": chord(hertz), "sample_rate": 16000}
    assert bandwidth_gain(result) == pytest.approx(gain, abs=0.01)
