"""Transfer's default and its scores have changed since 0.1. What that stored keeps both."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import timbreworks
import yaml
from sweeps import sweep
from tests.sweeping import table
from timbreworks.audio.read import read_clip

SAMPLES = Path(__file__).with_name("samples-1")
PAIR = SAMPLES / "corpus/flute/57.wav", SAMPLES / "corpus/reed/62.wav"


def test_its_best_settings_still_give_its_best_audio():
    stored = read_clip(SAMPLES / "runs/sweep/best.wav")
    made = timbreworks.transfer(*PAIR, config=SAMPLES / "runs/sweep/best.yaml")
    # Magnitudes, since Griffin-Lim turns another processor's rounding into a difference in phase.
    found, expected = (
        np.abs(np.fft.rfft(clip.samples[:2560].reshape(-1, 512) * np.hanning(512))) for clip in (made, stored)
    )
    assert np.linalg.norm(found - expected) < 0.1 * np.linalg.norm(expected)


def test_a_further_trial_is_scored_on_the_old_scale(tmp_path):
    samples = Path(shutil.copytree(SAMPLES, tmp_path / "moved"))
    run = samples / "runs/sweep"
    sweep(samples / "sweep.yaml", run, trials=3)
    config, added = yaml.safe_load((run / "config.yaml").read_text()), table(run)[2]
    assert (config["score_version"], config["base"]["start"]) == (1, "matched")
    audio = max(run.glob("trials/*/audio.wav"))
    assert added["status"] == "finished" and not added["notes"]
    assert float(added["style_score"]) == pytest.approx(
        timbreworks.score(audio, *PAIR, version=1).style_score
    )
