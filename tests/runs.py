"""Watching and comparing training runs."""

import pytest
import torch

from timbreworks.runs.model_file import read_weights


def untimed(run):
    timing = ("clips_per_second", "data_wait_share")
    return [{key: value for key, value in row.items() if key not in timing} for row in run.metrics.rows()]


def has_advanced(run, steps):
    def logged():
        return run.metrics.path.read_bytes().count(b"\n") if run.metrics.path.exists() else 0

    goal = logged() + steps
    return lambda: logged() >= goal


def assert_same_to_rounding(run, other):
    torch.testing.assert_close(read_weights(run.path), read_weights(other.path), atol=2e-4, rtol=1e-3)
    for row, expected in zip(untimed(run), untimed(other), strict=True):
        assert row == pytest.approx(expected, rel=1e-3)
