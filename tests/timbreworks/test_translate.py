import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile

import timbreworks
from timbreworks.audio.level import rms
from timbreworks.audio.synthetic import random_melody
from timbreworks.generation.translation import blended

TUNE = random_melody("flute", 6, seed=9)
AUTOREGRESSIVE_RUN = Path(__file__).parents[1] / "released/samples-1/runs/translator"


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
@pytest.mark.parametrize("method", ["parallel", "exact", "batched"])
@pytest.mark.parametrize("frames", [40, 551, 33333])
def test_any_length_is_kept_with_its_level(translator_run, frames, method, device):
    content = TUNE.samples[500 : 500 + frames] / 10
    run, method = (translator_run, "auto") if method == "parallel" else (AUTOREGRESSIVE_RUN, method)
    result = timbreworks.load(run, device=device).translate(
        (content, 22050), "reed", method=method, stretch_seconds=0.15
    )
    assert (len(result.samples), result.sample_rate) == (frames, 22050)
    assert rms(result.samples) == pytest.approx(content.std(), rel=0.02)


def test_the_seed_the_temperature_and_the_domain_decide_the_result(translator_run):
    def made(to="reed", **settings):
        return timbreworks.load(translator_run).translate(TUNE, to, **settings).samples.tobytes()

    assert made() == made(seed=0) and made(temperature=0) == made(temperature=0, seed=1)
    assert len({made(), made(seed=1), made(temperature=0.5), made("drum")}) == 4


def test_several_files_go_to_several_domains_as_each_would_alone(cli, translator_run, pair, tmp_path):
    twin = shutil.copy(pair[1], tmp_path / pair[0].name)
    outcome = cli(
        "translate",
        translator_run,
        pair[0],
        twin,
        "--to",
        "reed",
        "--to",
        "drum",
        "-o",
        tmp_path / "out",
        "--json",
    )
    names = ["content.reed.wav", "content.drum.wav", "content.reed-2.wav", "content.drum-2.wav"]
    assert [row["output"] for row in outcome.json["results"]] == [
        str(tmp_path / "out" / name) for name in names
    ]
    assert "Translating to drum" in outcome.err
    assert cli("translate", translator_run, twin, "--to", "drum", "-o", tmp_path / "one.wav").code == 0
    assert (tmp_path / "one.wav").read_bytes() == (tmp_path / "out" / names[3]).read_bytes()


def test_a_blend_overlaps_two_inputs_with_linear_weights(cli, translator_run, pair, tmp_path):
    assert blended(np.zeros((5, 1)), np.full((6, 1), 4), 4)[:, 0].tolist() == [0, 0, 1, 2, 3, 4, 4]
    command = ("translate", translator_run, *pair, "--blend", "--to", "reed", "-o", tmp_path / "out.wav")
    assert cli(*command, "blend_seconds=9").is_refusal("less than blend_seconds=9")
    assert cli(*command, "blend_seconds=0.5").code == 0
    expected = sum(soundfile.info(path).duration for path in pair) - 0.5
    assert soundfile.info(tmp_path / "out.wav").duration == pytest.approx(expected, abs=0.025)


def test_mistakes_are_refused_before_anything_is_written(cli, translator_run, timbre_run, pair, tmp_path):
    out, command = tmp_path / "out", ("translate", translator_run, pair[0])
    assert cli(*command, "--to", "reed", "--to", "harp", "-o", out).is_refusal("harp", "flute, reed, drum")
    assert cli(*command, "-o", out).is_refusal("--to with one of flute, reed, drum")
    assert cli(*command, tmp_path / "gone.wav", "--to", "reed", "-o", out).is_refusal("gone.wav")
    assert cli(*command, pair[1], "--to", "reed", "-o", tmp_path / "a.wav").is_refusal("Name a folder")
    assert cli(*command, "--to", "reed", "-o", pair[0]).is_refusal("never overwritten")
    assert cli(*command, "--to", "reed", "-o", out, "temperature=-1").is_refusal("temperature")
    assert cli("translate", timbre_run, pair[0], "--to", "reed", "-o", out).is_refusal("holds a timbre model")
    assert not list(tmp_path.iterdir())


def test_both_generative_models_run_with_no_lightning(translator_run, timbre_run, pair):
    script = (
        "import sys, timbreworks\n"
        "timbreworks.load(sys.argv[1]).translate(sys.argv[3], 'reed')\n"
        "timbreworks.load(sys.argv[2]).resynth(sys.argv[3])\n"
        "print('pytorch_lightning' in sys.modules)"
    )
    command = [sys.executable, "-c", script, translator_run, timbre_run, pair[0]]
    assert subprocess.check_output(command, text=True) == "False\n"
