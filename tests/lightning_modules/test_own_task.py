"""The example's model, from a folder outside the checkout."""

import json
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import torch

import timbreworks
from tests.processes import command_line, free_ports
from tests.runs import assert_same_to_rounding, untimed
from timbreworks.runs.folder import RunFolder
from timbreworks.trained import plugins

EXAMPLE = Path(__file__).parents[2] / "examples/denoiser"
TASK = "denoiser:Denoiser"
BRIEF = (
    "data.batch_size=6",
    "seconds=0.1",
    "model.channels=8",
    "optim.schedule=constant",
    "optim.warmup_steps=0",
)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The user's working folder. `forget` leaves this process as if it had never met their code."""
    shutil.copy(EXAMPLE / "denoiser.py", tmp_path)
    monkeypatch.chdir(tmp_path)
    path = list(sys.path)

    def forget():
        sys.path[:] = path
        sys.modules.pop("denoiser", None)
        os.environ.pop("TIMBREWORKS_TASK_FOLDER", None)
        for name in (TASK, "denoiser"):
            plugins._given.pop(name, None)

    yield forget
    forget()


def training(dataset, run, steps):
    return ("train", TASK, "--data", dataset, "--run-dir", run, *BRIEF, f"trainer.max_steps={steps}")


def test_it_learns_resumes_and_opens_only_when_the_user_names_it(cli, folder, dataset, tmp_path):
    assert cli(*training(dataset, "runs/whole", 30), "--json").json["val_gain_db"] > 1
    assert (
        cli(*training(dataset, "runs/resumed", 11)).code
        == cli(*training(dataset, "runs/resumed", 30)).code
        == 0
    )
    whole = RunFolder("runs/whole")
    assert whole.model_file.read_bytes() == RunFolder("runs/resumed").model_file.read_bytes()
    assert (whole.media / "step-000000030/denoised.wav").exists()
    launch = cli("launch", "slurm", "--dry-run", "gpus=8", "--", *training(dataset, "runs/far", 5))
    assert launch.code == 0 and TASK in launch.out

    folder()
    sys.path.append(str(tmp_path))  # importable, and still not to be imported
    assert cli("evaluate", whole.path).is_refusal(f"--task {TASK}")
    with pytest.raises(timbreworks.InputError, match="task="):
        timbreworks.load(whole.path)
    assert cli("runs", "show", whole.path).code == 0
    assert cli("dashboard", "runs", "--export", "site", "--json").json["runs"] == 2
    assert any("denoised" in page.read_text() for page in Path("site").rglob("*.html"))
    assert "denoiser" not in sys.modules

    report = cli("evaluate", whole.path, "--task", TASK, "--json").json
    assert (report["split"], report["items"]) == ("test", 4) and report["gain_db"] > 1
    assert "gain_db" in cli("evaluate", whole.path, "--task", TASK).out
    assert timbreworks.load(whole.model_file, task=TASK)(torch.zeros(1, 999)).shape == (1, 999)


def test_an_installed_entry_point_gives_a_short_name_and_is_trusted(cli, folder, dataset, tmp_path):
    (info := tmp_path / "timbreworks_denoiser-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Name: timbreworks-denoiser\nVersion: 1.0\n")
    ((group, names),) = tomllib.loads((EXAMPLE / "pyproject.toml").read_text())["project"][
        "entry-points"
    ].items()
    (info / "entry_points.txt").write_text(f"[{group}]\ndenoiser = {names['denoiser']}\n")
    sys.path.append(str(tmp_path))
    assert cli("train", "denoiser", *training(dataset, "run", 2)[2:]).code == 0
    folder()
    sys.path.append(str(tmp_path))
    assert cli("evaluate", "run", "--json").json["kind"] == "denoiser"


def test_a_name_that_is_no_task_is_refused(cli, folder, dataset):
    for name, cause in [
        ("clasifier", "classifier"),
        ("nowhere:Task", "PYTHONPATH"),
        ("denoiser:MaskNetwork", "lightning_modules.Task"),
    ]:
        assert cli("train", name, "--data", dataset, "--run-dir", "run").is_refusal(cause)
    assert cli(*training(dataset, "run", 2), "snr=3").is_refusal("snr_db")


def test_torchrun_trains_it_on_two_nodes_as_on_one_device(cli, folder, dataset):
    (port,) = free_ports(1)
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nnodes=2", "--no-python"]
    torchrun += ["--master-addr=127.0.0.1", f"--master-port={port}"]
    command = command_line(
        *training(dataset, "two", 4), "trainer.accelerator=cpu", "data.workers=1", "--json"
    )
    options = {"stdout": subprocess.PIPE, "text": True, "env": os.environ | {"GLOO_SOCKET_IFNAME": "lo"}}
    nodes = [subprocess.Popen([*torchrun, f"--node-rank={rank}", *command], **options) for rank in (0, 1)]
    try:
        assert cli(*training(dataset, "one", 4), "trainer.accelerator=cpu").code == 0
        first, second = (node.communicate(timeout=300)[0] for node in nodes)
    finally:
        for node in nodes:
            node.terminate()
    assert [node.returncode for node in nodes] == [0, 0] and not second
    assert json.loads(first)["step"] == 4 and RunFolder("two").record()["world_size"] == 2
    assert_same_to_rounding(RunFolder("two"), RunFolder("one"))
    assert len(untimed(RunFolder("two"))) == 4


def test_it_is_swept(cli, folder, dataset):
    base = {"seconds": 0.1, "model": {"channels": 4}, "trainer": {"max_steps": 2}, "data": {"batch_size": 2}}
    spec = {"task": TASK, "data": str(dataset), "base": base, "trials": 2, "concurrency": 1}
    Path("sweep.yaml").write_text(json.dumps(spec))
    report = cli("sweep", "sweep.yaml", "--run-dir", "sweep", "--json").json
    assert report["trials"] == 2 and "optim.lr" in Path("sweep/trials.csv").read_text()
    assert cli("train", TASK, "--config", "sweep/best.yaml", "--print-config").code == 0
