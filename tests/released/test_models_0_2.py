"""The designs that release 0.2 added sound as they did, and their runs resume."""

import json
import shutil
from pathlib import Path

import cluster
import pytest
import torch
from tests.released.make_samples import STEPS
from tests.released.make_samples_2 import sounds
from timbreworks.runs.folder import RunFolder

MODELS, SAMPLES = (Path(__file__).with_name(name) for name in ("models-0.2", "samples-2"))
EXPECTED = json.loads((MODELS / "expected.json").read_text())


def test_the_models_sound_as_they_did():
    for name, levels in sounds(MODELS).items():
        assert levels == pytest.approx(EXPECTED["sounds"][name], abs=0.5), name


def test_a_parallel_translator_resumes(tmp_path):
    run = RunFolder(shutil.copytree(MODELS / "translator", tmp_path / "run"))
    report = cluster.train(
        "translator", SAMPLES / "dataset", run.path, config=run.config_file, trainer={"max_steps": STEPS + 2}
    )
    assert report["loss"] == pytest.approx(EXPECTED["loss_two_steps_on"], rel=1e-3)


@pytest.mark.parametrize("kind", ["classifier", "timbre", "translator"])
def test_a_checkpoint_rebuilds_its_module(kind):
    import lightning_modules

    (file,) = SAMPLES.glob(f"runs/{kind}/checkpoints/*.ckpt")
    module = getattr(lightning_modules, f"{kind.title()}Module").load_from_checkpoint(file)
    stored = torch.load(file, weights_only=True)
    assert stored["format_version"] == 2
    torch.testing.assert_close(module.state_dict(), stored["state_dict"])


def test_an_exported_model_keeps_its_settings_and_licence(cli, tmp_path):
    card = tmp_path / "card.md"
    assert not cli(
        "export", MODELS / "timbre.safetensors", "-o", tmp_path / "a.safetensors", "--card", card
    ).code
    assert "cc0-1.0" in card.read_text() and "lstm_units" in card.read_text()
