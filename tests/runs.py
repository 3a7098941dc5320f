"""Watching and comparing training runs."""

import os
import shutil
import signal

import psutil
import pytest
import torch

from tests.processes import descendants, wait_until
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.model_file import read_weights


def untimed(run):
    timing = ("clips_per_second", "data_wait_share")
    return [{key: value for key, value in row.items() if key not in timing} for row in run.metrics.rows()]


def has_advanced(run, steps):
    def logged():
        return run.metrics.path.read_bytes().count(b"\n") if run.metrics.path.exists() else 0

    goal = logged() + steps
    return lambda: logged() >= goal


def as_if_killed(job, run, folder):
    """A frozen job's folder is what SIGKILL would leave. The job then finishes, to be the reference."""
    os.killpg(job.pid, signal.SIGSTOP)
    wait_until(lambda: all(rank.status() == psutil.STATUS_STOPPED for rank in descendants(job)))
    copy = RunFolder(shutil.copytree(run.path, folder))
    os.killpg(job.pid, signal.SIGCONT)
    message = job.communicate(timeout=200)[1]
    assert job.returncode == 0, message
    assert list(copy.checkpoints.glob("*.ckpt")) and not copy.model_file.exists()
    return copy


def assert_same_weights_to_rounding(weights, others):
    torch.testing.assert_close(weights, others, atol=2e-4, rtol=1e-3)


def assert_same_rows_to_rounding(rows, others):
    for row, expected in zip(rows, others, strict=True):
        assert row == pytest.approx(expected, rel=1e-3)


def assert_same_to_rounding(run, other):
    assert_same_weights_to_rounding(read_weights(run.path), read_weights(other.path))
    assert_same_rows_to_rounding(untimed(run), untimed(other))
