"""The timbre autoencoder and the translator on real ranks."""

import pytest

from cluster import train
from lightning_modules.checkpoints import checkpoint_path, read_checkpoint
from tests.processes import started, wait_until
from tests.runs import (
    as_if_killed,
    assert_same_rows_to_rounding,
    assert_same_weights_to_rounding,
    has_advanced,
    untimed,
)
from timbreworks.runs.folder import RunFolder

SHARED = {
    "trainer.max_steps": 40,
    "trainer.checkpoint_every": 4,
    "trainer.keep_checkpoints": 10,
    "trainer.validate_every": 20,
    "trainer.accelerator": "cpu",
    "data.batch_size": 5,
}
OWN = {
    "timbre": {"data.family": "reed", "model.dropout": 0.1},
    "translator": {"data.domains": "flute,reed,drum", "validate_pitch": False},
}


def finish(kind, dataset, folder, **settings):
    train(kind, dataset, folder, preset="tiny", **SHARED | OWN[kind] | settings)
    return RunFolder(folder)


@pytest.mark.parametrize("kind", OWN)
def test_two_ranks_resume_bit_for_bit_and_equal_one_to_rounding(kind, dataset, tmp_path):
    unbroken = RunFolder(tmp_path / "unbroken")
    two = {"trainer.devices": 2}
    words = (f"{key}={value}" for key, value in (SHARED | OWN[kind] | two).items())
    folders = ("--data", dataset, "--run-dir", unbroken.path)
    with started("train", kind, *folders, "--preset", "tiny", *words) as job:
        wait_until(has_advanced(unbroken, 6), job, pause=0.002)
        run = as_if_killed(job, unbroken, tmp_path / "broken")
    finish(kind, dataset, run.path, **two)
    assert run.model_file.read_bytes() == unbroken.model_file.read_bytes()
    assert untimed(run) == untimed(unbroken)

    alone = finish(kind, dataset, tmp_path / "alone")
    # Early on, since rounding grows with the steps.
    weights = (read_checkpoint(checkpoint_path(r.checkpoints, 8))["state_dict"] for r in (alone, unbroken))
    assert_same_weights_to_rounding(*weights)
    assert_same_rows_to_rounding(untimed(alone)[:20], untimed(unbroken)[:20])


def test_a_decoder_as_wide_as_the_papers_trains_on_two_ranks_as_on_one(dataset, tmp_path):
    """Wide layers have a backward pass of their own, which gives the last residual no gradient."""
    wide = {"model.design": "autoregressive", "model.decoder.channels": 64, "guide_weight": 0}
    wide |= {"trainer.max_steps": 2, "data.seconds": 0.1, "data.validation_clips": 1}
    runs = [
        finish("translator", dataset, tmp_path / str(n), **wide, **{"trainer.devices": n}) for n in (1, 2)
    ]
    weights = (read_checkpoint(checkpoint_path(run.checkpoints, 2))["state_dict"] for run in runs)
    assert_same_weights_to_rounding(*weights)
