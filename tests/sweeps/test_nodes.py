"""Sweeps on a cluster of real Ray nodes, all on loopback."""

import json
import os
import subprocess
from contextlib import nullcontext

import pytest

from sweeps.resolve import resolve_spec
from sweeps.running import sweep_with
from sweeps.tuning.setup import DriverConfig, Placement
from tests.processes import started, wait_until
from tests.sweeping import ray_nodes, table, without_ray, write_spec
from timbreworks import TimbreworksError
from timbreworks.runs.folder import RunFolder

# A doomed node holds its first trial, so that the kill is sure to find one there.
OBJECTIVE = """
import os, pathlib, time, torch

def on_my_node(result):
    assert torch.get_num_threads() == 1 and os.environ["CUDA_VISIBLE_DEVICES"] == ""
    node, folder = os.environ["TEST_NODE"], pathlib.Path(__file__).parent
    if node == "second" or (node == "first" and len(list(folder.glob("run/trials/*"))) > 4):
        (folder / node).touch()
        time.sleep(600)
    while not (folder / "second").exists() or (node == "first" and not (folder / "killed").exists()):
        time.sleep(0.1)
    return result["score"]
"""


def test_a_sweep_outlives_one_node_then_all_and_then_the_head(pair, tmp_path):
    (tmp_path / "mine.py").write_text(OBJECTIVE)
    more = {"trials": 6, "objective": "mine.py:on_my_node", "base": {"optim.steps": 1}}
    spec, run = write_spec(tmp_path, *pair, **more), tmp_path / "run"

    def has_said(words):
        return lambda: words in (run / "run.log").read_text()

    with ray_nodes() as nodes:
        head = nodes.start(cpus=0)
        first, second = nodes.start(TEST_NODE="first", OMP_NUM_THREADS="8"), nodes.start(TEST_NODE="second")
        command = ("sweep", spec, "--run-dir", run, "--address", nodes.address, "--json")
        impatient = {"RAY_gcs_rpc_server_reconnect_timeout_s": "10"}
        with started(*command, env=os.environ | nodes.variables | impatient) as job:
            wait_until((tmp_path / "second").exists, job)
            nodes.kill(second)
            (tmp_path / "killed").touch()
            wait_until((tmp_path / "first").exists, job)
            nodes.kill(first)
            wait_until(
                has_said("Waiting for a node with 1 CPUs and 0 GPUs, for at most wait_minutes=10"), job
            )
            nodes.kill(head)
            wait_until(has_said(f"Waiting for Ray's head at {nodes.address}"), job)
            head = nodes.start(TEST_NODE="new")
            printed, complaints = job.communicate(timeout=300)
        assert head.poll() is None, "the user's cluster must be left running"
    assert job.returncode == 0 and "The cluster is back" in complaints, complaints
    assert (json.loads(printed)["trials"], json.loads(printed)["failed"]) == (6, 0), table(run)
    assert sum(int(row["attempts"]) > 1 for row in table(run)) >= 2


class NoRoom:
    """A driver whose cluster has lost its last fitting node, and which waits for ever."""

    def working(self, arguments, cluster, log_file):
        Placement(2, 1, 1, has_room=False).write(DriverConfig(**arguments))
        return nullcontext()

    def has_ended(self, wait_seconds):
        return False


def test_a_sweep_gives_up_waiting_and_is_ready_to_continue(pair, tmp_path):
    spec, run = write_spec(tmp_path, *pair, trials=2, base={"optim.steps": 1}), RunFolder(tmp_path / "run")
    with pytest.raises(
        TimbreworksError, match="waiting for a node with 2 CPUs and 1 GPUs, after 0 of 2"
    ) as raised:
        sweep_with(resolve_spec(spec, {"wait_minutes": 0}), run, driver=NoRoom())
    assert raised.value.exit_code == 1
    assert len(without_ray(resolve_spec(spec, run=run), run.path).ended) == 2


def test_a_node_that_lacks_the_run_folder_or_its_gpu_is_named_at_the_start(cli, pair, tmp_path, monkeypatch):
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
        for name, value in nodes.variables.items():
            monkeypatch.setenv(name, value)
        for run, said in (
            (local / "run", "does not see the run folder"),
            (tmp_path / "run", "offers GPUs, but"),
        ):
            command = ("sweep", write_spec(tmp_path, *pair), "--run-dir", run, "--address", nodes.address)
            assert cli(*command).is_refusal(said) and not (run / "trials").exists()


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
