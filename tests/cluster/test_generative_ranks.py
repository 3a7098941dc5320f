"""The timbre autoencoder and the translator on real ranks."""

import os
import signal

import pytest

from cluster import train
from tests.processes import started, wait_until
from tests.runs import assert_same_to_rounding, has_advanced, untimed
from timbreworks.runs.folder import RunFolder

SHARED = {
    "trainer.max_steps": 40,
    "trainer.checkpoint_every": 4,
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
def test_two_ranks_that_are_killed_end_as_an_unbroken_pair_does(kind, dataset, tmp_path):
    run, two = RunFolder(tmp_path / "broken"), {"trainer.devices": 2}
    words = (f"{key}={value}" for key, value in (SHARED | OWN[kind] | two).items())
    with started("train", kind, "--data", dataset, "--run-dir", run.path, "--preset", "tiny", *words) as job:
        wait_until(has_advanced(run, 6), job, pause=0.002)
        os.killpg(job.pid, signal.SIGKILL)
    assert not run.model_file.exists()
    finish(kind, dataset, run.path, **two)
    unbroken = finish(kind, dataset, tmp_path / "unbroken", **two)
    assert run.model_file.read_bytes() == unbroken.model_file.read_bytes()
    assert untimed(run) == untimed(unbroken)


@pytest.mark.parametrize("kind", OWN)
def test_one_rank_and_two_give_the_same_weights(kind, dataset, tmp_path):
    runs = (
        finish(kind, dataset, tmp_path / str(devices), **{"trainer.devices": devices, "trainer.max_steps": 5})
        for devices in (1, 2)
    )
    assert_same_to_rounding(*runs)
