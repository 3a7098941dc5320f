"""Real ranks in real processes, killed and continued."""

import os
import resource
import signal

import pytest
import torch

from cluster import train
from datamodules.loading.classifier import ClassifierDataModule
from lightning_modules.checkpoints import saved_steps
from lightning_modules.classifier.module import ClassifierModule
from tests.processes import descendants, is_alive, started, wait_until
from tests.runs import as_if_killed, assert_same_to_rounding, has_advanced, untimed
from timbreworks import TimbreworksError
from timbreworks.runs.folder import RunFolder

STEPS = 60
# A batch of 9 in 2 pieces falls unevenly on the ranks.
SETTINGS = {
    "trainer.max_steps": STEPS,
    "trainer.checkpoint_every": 4,
    "trainer.validate_every": 10,
    "trainer.accumulate": 2,
    "trainer.accelerator": "cpu",
    "data.batch_size": 9,
}


def training(dataset, run, *words, **options):
    settings = [f"{key}={value}" for key, value in SETTINGS.items()]
    command = ("train", "classifier", "--data", dataset, "--run-dir", run.path, "--preset", "tiny")
    return started(*command, *settings, *words, **options)


def finish(dataset, run, **settings):
    train("classifier", dataset, run.path, preset="tiny", **SETTINGS | settings)
    return run


def test_two_ranks_survive_every_kind_of_death_bit_for_bit(dataset, tmp_path):
    unbroken, two = RunFolder(tmp_path / "unbroken"), "trainer.devices=2"

    with training(dataset, unbroken, two) as job:
        wait_until(has_advanced(unbroken, 5), job)
        wait_until(lambda: any(unbroken.checkpoints.glob(".*")), job, pause=0.0002)  # in the middle of a save
        run = as_if_killed(job, unbroken, tmp_path / "broken")

    with training(dataset, run, two) as job:
        wait_until(has_advanced(run, 6), job)
        ranks = descendants(job)
        job.kill()
        wait_until(lambda: not any(map(is_alive, ranks)), seconds=10)
    assert len(ranks) == 2

    with training(dataset, run, two) as job:
        wait_until(has_advanced(run, 6), job)
        next(rank for rank in descendants(job) if rank.environ()["RANK"] == "1").kill()
        message = job.communicate(timeout=60)[1]
    assert job.returncode == 1 and "Rank 1 was killed by SIGKILL" in message and "Traceback" not in message
    assert run.record()["status"] == "failed"

    with training(dataset, run, two) as job:
        wait_until(has_advanced(run, 6), job)
        next(rank for rank in descendants(job) if rank.environ()["RANK"] == "1").send_signal(signal.SIGUSR1)
        message = job.communicate(timeout=60)[1]
    assert job.returncode == 128 + signal.SIGUSR1 and run.record()["status"] == "stopped"
    assert f"at step {saved_steps(run.checkpoints)[-1]} of" in message

    finish(dataset, run, **{"trainer.devices": 2})
    assert run.model_file.read_bytes() == unbroken.model_file.read_bytes()
    assert untimed(run) == untimed(unbroken) and len(untimed(run)) == STEPS
    assert not list(run.checkpoints.glob(".*")) and len(saved_steps(run.checkpoints)) <= 3


@pytest.mark.parametrize(
    ("accelerator", "devices"), [("cpu", 3), pytest.param("cuda", 2, marks=pytest.mark.gpu)]
)
def test_a_run_continues_on_another_number_of_devices(dataset, tmp_path, accelerator, devices):
    if accelerator == "cuda" and torch.cuda.device_count() < devices:
        pytest.skip("needs two CUDA devices")
    same = {"trainer.accelerator": accelerator, "trainer.precision": "fp32", "trainer.validate_every": 3}
    same["model.texture_share"] = 0.5 * (accelerator == "cpu")  # whose batch norm then meets lone rows
    run = finish(dataset, RunFolder(tmp_path / "moved"), **same | {"trainer.max_steps": 3})
    finish(dataset, run, **same | {"trainer.max_steps": 6, "trainer.devices": devices})
    assert_same_to_rounding(
        run, finish(dataset, RunFolder(tmp_path / "one"), **same | {"trainer.max_steps": 6})
    )
    assert untimed(run)[-1]["val_items"] == 4


def test_ctrl_c_saves_although_it_reaches_the_loaders_workers_too(dataset, tmp_path):
    run = RunFolder(tmp_path)
    with training(dataset, run, "data.workers=2", "trainer.max_steps=9999") as job:
        wait_until(has_advanced(run, 3), job)
        workers = descendants(job)
        os.killpg(job.pid, signal.SIGINT)
        message = job.communicate(timeout=60)[1]
    assert job.returncode == 130 and "Traceback" not in message, message
    assert f"at step {saved_steps(run.checkpoints)[-1]} of" in message
    assert len(workers) >= 2
    wait_until(lambda: not any(map(is_alive, workers)))  # a fork server ends just after its parent


def test_ranks_skip_together_and_a_full_disk_ends_them_with_its_cause(dataset, tmp_path):
    run = finish(dataset, RunFolder(tmp_path / "run"), **{"trainer.max_steps": 4})
    # Only rank 1 meets a NaN, at step 6.
    (tmp_path / "sitecustomize.py").write_text(
        "import os\n"
        "if os.environ.get('RANK') == '1':\n"
        "    from datamodules.loading.base import AudioDataModule\n"
        "    plain = AudioDataModule.batch\n"
        "    def batch(self, step, *place):\n"
        "        found = plain(self, step, *place)\n"
        "        found['target'] *= float('nan' if step == 6 else 1)\n"
        "        return found\n"
        "    AudioDataModule.batch = batch\n"
    )

    def cap_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))

    options = {"preexec_fn": cap_file_size, "env": os.environ | {"PYTHONPATH": str(tmp_path)}}
    with training(dataset, run, "trainer.devices=2", **options) as job:
        message = job.communicate(timeout=200)[1]
    assert [row["skipped_steps"] for row in untimed(run)][4:] == [0, 1, 1, 1]
    assert (
        job.returncode == 1
        and "step-000000008.ckpt: File too large" in message
        and "Traceback" not in message
    )
    assert [path.name for path in run.checkpoints.iterdir()] == ["step-000000004.ckpt"]


@pytest.mark.parametrize(
    ("number", "method", "calls", "step", "last"),
    [
        (signal.SIGTERM, "compute_losses", 5, 3, 10),
        (signal.SIGINT, "compute_losses", 19, 10, 12),
        (signal.SIGUSR1, "validation_metrics", 2, 10, 10),
        (signal.SIGUSR2, "validation_metrics", 4, 10, 12),
    ],
)
def test_a_signal_saves_at_the_next_batch(dataset, tmp_path, monkeypatch, number, method, calls, step, last):
    short, plain, count = {"trainer.max_steps": last}, getattr(ClassifierModule, method), iter(range(1, 999))

    def signalling(self, given):
        if next(count) == calls:
            os.kill(os.getpid(), number)
        return plain(self, given)

    monkeypatch.setattr(ClassifierDataModule, "validation_batch_size", 1)
    unbroken, run = finish(dataset, RunFolder(tmp_path / "unbroken"), **short), RunFolder(tmp_path / "run")
    monkeypatch.setattr(ClassifierModule, method, signalling)
    with pytest.raises(TimbreworksError, match=f"{number.name} at step {step} of {last}"):
        finish(dataset, run, **short)
    assert saved_steps(run.checkpoints)[-1] == step
    finish(dataset, run, **short)
    assert (run.model_file.read_bytes(), untimed(run)) == (
        unbroken.model_file.read_bytes(),
        untimed(unbroken),
    )
