"""Sweeps on a cluster of real Ray nodes, all on loopback."""

import json
import os
import subprocess

import pytest

from tests.processes import started, wait_until
from tests.sweeping import ray_nodes, table, write_spec

# Holds the second node's first trial, so that the kill is sure to find one there.
OBJECTIVE = """
import os, pathlib, time, torch

def on_my_node(result):
    assert torch.get_num_threads() == 1 and os.environ["CUDA_VISIBLE_DEVICES"] == "0"
    if os.environ["TEST_NODE"] == "second":
        pathlib.Path(__file__).with_name("held").touch()
        time.sleep(600)
    while not pathlib.Path(__file__).with_name("held").exists():
        time.sleep(0.1)
    return result["score"]
"""


def test_a_sweep_spans_two_nodes_and_outlives_one(pair, tmp_path):
    (tmp_path / "mine.py").write_text(OBJECTIVE)
    more = {"trials": 6, "objective": "mine.py:on_my_node", "resources": {"cpus": 0.5, "gpus": 0.5}}
    spec, run = write_spec(tmp_path, *pair, **more), tmp_path / "run"
    with ray_nodes() as nodes:
        # The GPUs exist only in Ray's books, which is enough to place trials by fractions of them.
        nodes.start(gpus=1, TEST_NODE="first", OMP_NUM_THREADS="8")
        second = nodes.start(gpus=1, TEST_NODE="second")
        command = ("sweep", spec, "--run-dir", run, "--address", nodes.address, "concurrency=3", "--json")
        with started(*command, env=os.environ | nodes.variables) as job:
            wait_until((tmp_path / "held").exists, job)
            nodes.kill(second)
            printed, complaints = job.communicate(timeout=300)
        assert nodes.processes[0].poll() is None, "the user's cluster must be left running"
    assert job.returncode == 0, complaints
    assert (json.loads(printed)["trials"], json.loads(printed)["failed"]) == (6, 0), table(run)
    assert max(int(row["attempts"]) for row in table(run)) == 2


def test_a_node_that_lacks_the_run_folder_is_named_at_the_start(pair, tmp_path):
    (local := tmp_path / "local").mkdir()
    hiding = [
        "unshare",
        "--mount",
        "--map-root-user",
        "sh",
        "-c",
        'mount -t tmpfs none "$0" && exec "$@"',
        local,
    ]
    if subprocess.run([*hiding, "true"]).returncode:
        pytest.skip("needs a mount namespace")
    with ray_nodes() as nodes:
        nodes.start()
        nodes.start(inside=hiding)
        command = (
            "sweep",
            write_spec(tmp_path, *pair),
            "--run-dir",
            local / "run",
            "--address",
            nodes.address,
        )
        with started(*command, env=os.environ | nodes.variables) as job:
            complaints = job.communicate(timeout=300)[1]
    assert job.returncode == 2 and "does not see the run folder" in complaints and "shared" in complaints
    assert not (local / "run/trials").exists()
