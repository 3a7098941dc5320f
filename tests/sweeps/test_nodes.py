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
    assert torch.get_num_threads() == 1 and os.environ["CUDA_VISIBLE_DEVICES"] == ""
    if os.environ["TEST_NODE"] == "second":
        pathlib.Path(__file__).with_name("held").touch()
        time.sleep(600)
    while not pathlib.Path(__file__).with_name("held").exists():
        time.sleep(0.1)
    return result["score"]
"""


def test_a_sweep_spans_two_nodes_and_outlives_one(pair, tmp_path):
    (tmp_path / "mine.py").write_text(OBJECTIVE)
    more = {"trials": 6, "objective": "mine.py:on_my_node"}
    spec, run = write_spec(tmp_path, *pair, **more), tmp_path / "run"
    with ray_nodes() as nodes:
        nodes.start(TEST_NODE="first", OMP_NUM_THREADS="8")
        second = nodes.start(TEST_NODE="second")
        command = ("sweep", spec, "--run-dir", run, "--address", nodes.address, "--json")
        with started(*command, env=os.environ | nodes.variables) as job:
            wait_until((tmp_path / "held").exists, job)
            nodes.kill(second)
            printed, complaints = job.communicate(timeout=300)
        assert nodes.processes[0].poll() is None, "the user's cluster must be left running"
    assert job.returncode == 0, complaints
    assert (json.loads(printed)["trials"], json.loads(printed)["failed"]) == (6, 0), table(run)
    assert max(int(row["attempts"]) for row in table(run)) == 2


def test_a_node_that_lacks_the_run_folder_or_its_gpu_is_named_at_the_start(pair, tmp_path):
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
        nodes.start(inside=hiding, gpus=1, CUDA_VISIBLE_DEVICES="63")  # it exists only in Ray's books
        for run, said in (
            (local / "run", "does not see the run folder"),
            (tmp_path / "run", "offers GPUs, but"),
        ):
            command = ("sweep", write_spec(tmp_path, *pair), "--run-dir", run, "--address", nodes.address)
            with started(*command, env=os.environ | nodes.variables) as job:
                complaints = job.communicate(timeout=300)[1]
            assert job.returncode == 2 and said in complaints and not (run / "trials").exists()


ON_A_GPU = """
import os, torch

def where(result):
    assert torch.cuda.device_count() == 1 and torch.cuda.max_memory_allocated() > 0
    return os.getpid()
"""


@pytest.mark.gpu
def test_trials_take_fractions_of_a_gpu(cli, pair, tmp_path):
    (tmp_path / "mine.py").write_text(ON_A_GPU)
    more = {"trials": 4, "objective": "mine.py:where", "resources": {"cpus": 0.5, "gpus": 0.5}}
    spec = write_spec(tmp_path, *pair, scheduler="none", concurrency=2, **more)
    outcome = cli("sweep", spec, "--run-dir", tmp_path / "run", "--json")
    assert (outcome.json["trials"], outcome.json["failed"]) == (4, 0), table(tmp_path / "run")
    assert "Device: cuda (0.5 GPU a process), in fp32. Trials at a time: 2." in outcome.err
    assert len({row["score"] for row in table(tmp_path / "run")}) == 2  # two processes
    assert json.loads((tmp_path / "run/run.json").read_text())["device"] == "cuda"


def test_a_gpu_that_is_asked_for_and_absent_stops_the_sweep_at_once(cli, pair, tmp_path):
    spec = write_spec(tmp_path, *pair, resources={"gpus": 0.5})
    assert cli("sweep", spec, "--run-dir", tmp_path / "run").is_refusal("0.5 GPUs", "finds no CUDA device")
    assert not (tmp_path / "run").exists()
