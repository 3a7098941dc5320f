"""On real Slurm."""

import functools
import re
import shutil
from pathlib import Path

import psutil
import pytest
import torch

from cluster import train
from cluster.jobs import true_statuses
from datamodules.storage.dataset import Dataset, is_dataset
from tests.processes import wait_until
from tests.runs import has_advanced, untimed
from tests.slurm import ask, slurm_cluster
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.lock import has_writer
from timbreworks.runs.model_file import read_weights
from timbreworks.runs.trials import TrialStore

AWKWARD = 'it\'s "a" $HOME $(id) `id` 100%j %t #1; é'
ENDLESS = "trainer.max_steps=1000000"


@pytest.fixture(scope="module")
def config_file():
    with slurm_cluster() as file:
        yield file


@pytest.fixture(autouse=True)
def slurm(config_file, monkeypatch):
    monkeypatch.setenv("SLURM_CONF", str(config_file))
    yield
    ask("scancel", "--me")
    wait_until(lambda: not ask("squeue", "--noheader"), pause=0.2)


@pytest.fixture
def launch(cli, dataset):
    def run(folder, *profile, settings=(), data=dataset):
        words = ("train", "classifier", "--data", data, "--run-dir", folder, "--preset", "tiny", *settings)
        return cli("launch", "slurm", "--json", *profile, "--", *words)

    return run


def status(folder):
    return true_statuses([RunFolder(folder)])[0]


def wait_for(folder, *states):
    wait_until(lambda: status(folder).state not in {"queued", "running"} - {*states}, pause=0.3)
    wait_until(lambda: "taking" not in (status(folder).detail or ""), pause=0.3)
    assert status(folder).state in states, (status(folder), (folder / "job/slurm.log").read_text())


def wait_for_steps(folder, steps):
    advanced, run = has_advanced(RunFolder(folder), steps), RunFolder(folder)
    wait_until(lambda: advanced() or (any(run.job.glob("node-*.json")) and status(folder).state == "failed"))
    assert advanced(), status(folder)


def jobs_named(name):
    return ask("squeue", "--noheader", "--states=all", f"--name={name}", "--format=%i").split()


def test_two_nodes_are_requeued_in_mid_run_and_end_as_an_unbroken_run(launch, cli, dataset, tmp_path):
    folder, settings = tmp_path / AWKWARD, tmp_path / "settings.yaml"
    settings.write_text("trainer: {max_steps: 80, checkpoint_every: 1000}")
    options = ("--config", settings)
    first = launch(folder, "nodes=2", "options={hold: true}", settings=options).json
    assert first["submitted"] and status(folder).state == "queued"
    assert not launch(folder, "nodes=2", settings=options).json["submitted"]
    assert launch(folder, "nodes=2", settings=(*options, "seed=5")).is_refusal("seed: 0 -> 5", "runs cancel")

    settings.write_text("seed: 9")  # too late
    ask("scontrol", "release", first["job_id"])
    wait_for_steps(folder, 3)
    ask("scancel", "--signal=USR2", first["job_id"])  # as before the time limit
    wait_for(folder, "queued")
    wait_for(folder, "finished")

    log = cli("runs", "logs", folder).out
    assert 3 <= int(re.search(r"Continuing .* from step (\d+)", log)[1]) < 80
    assert "n2, attempt 2" in log
    unbroken = tmp_path / "unbroken"
    train("classifier", dataset, unbroken, preset="tiny", trainer={"max_steps": 80, "devices": 2})
    torch.testing.assert_close(read_weights(folder), read_weights(unbroken), rtol=0, atol=0)
    assert untimed(RunFolder(folder)) == untimed(RunFolder(unbroken))

    again = launch(folder, settings=("trainer.max_steps=80", "trainer.checkpoint_every=1000")).json
    assert (again["status"], again["submitted"]) == ("finished", False)
    assert jobs_named(first["job"]) == [first["job_id"]]
    assert sorted(path.name for path in tmp_path.iterdir()) == [AWKWARD, "settings.yaml", "unbroken"]


def test_a_sweep_uses_both_nodes_and_leaves_no_ray_or_token(cli, pair, tmp_path):
    folder, spec = tmp_path / f"back\\slash {AWKWARD}", tmp_path / "sweep.yaml"
    spec.write_text(f"pairs: [{{content: {pair[0]}, style: {pair[1]}}}]\npreset: tiny\ntrials: 6\n")
    job = cli("launch", "slurm", "--json", "nodes=2", "--", "sweep", spec, "--run-dir", folder).json
    spec.unlink()

    def rays():
        ours = [
            p for p in psutil.process_iter(["name", "environ"]) if p.info["name"] in ("raylet", "gcs_server")
        ]
        return [
            p.info["environ"] for p in ours if (p.info["environ"] or {}).get("TIMBREWORKS_JOB") == job["job"]
        ]

    wait_until(lambda: len(rays()) == 3 or status(folder).state == "failed", pause=0.5)
    ((mode, token),) = {(variables["RAY_AUTH_MODE"], variables["RAY_AUTH_TOKEN"]) for variables in rays()}
    assert (mode, len(token)) == ("token", 64)
    wait_for(folder, "finished")

    trials = TrialStore(folder).read_all().values()
    assert len(trials) == 6 and len({trial.node for trial in trials}) == 2
    assert rays() == []
    assert (folder / "job/slurm.log").stat().st_size
    assert not [file for file in folder.rglob("*") if file.is_file() and token.encode() in file.read_bytes()]


def test_two_nodes_prepare_the_dataset_that_one_process_does(cli, corpus, dataset, tmp_path):
    output = tmp_path / AWKWARD

    def launch(*words):
        command = ("data", "prepare", corpus, "-o", output, "shard_mb=0.5", *words)
        return cli("launch", "slurm", "--json", "nodes=2", "gpus=8", "cpus=1", "--", *command)

    job = launch().json
    assert job["submitted"] and not launch().json["submitted"]
    assert launch("seed=1").is_refusal("seed: 0 -> 1")
    wait_for(Path(job["run_dir"]), "finished")
    assert Dataset(str(output)).fingerprint == Dataset(str(dataset)).fingerprint
    assert cli("runs", "show", output, "--json").json["status"] == "finished"
    assert re.search(r"prepare +finished", cli("runs", "list", tmp_path).out)
    assert (launch().json["status"], jobs_named(job["job"])) == ("finished", [job["job_id"]])


def test_a_preempted_job_saves_and_its_requeues_are_bounded(launch, tmp_path):
    launch(
        tmp_path, "partition=spare", "max_requeues=0", settings=(ENDLESS, "trainer.checkpoint_every=99999")
    )
    wait_for_steps(tmp_path, 3)
    ask("sbatch", "--partition=urgent", "--nodes=2", "--output=/dev/null", "--wrap=true")
    wait_for(tmp_path, "stopped")
    assert "max_requeues is 0" in status(tmp_path).detail
    assert list(RunFolder(tmp_path).checkpoints.glob("*.ckpt"))


def test_a_job_prepares_its_corpus_shows_its_failing_rank_and_saves_when_cancelled(
    launch, cli, corpus, tmp_path
):
    settings, run = (ENDLESS, "trainer.checkpoint_every=99999"), RunFolder(tmp_path)
    launch = functools.partial(launch, data=corpus)
    job = launch(tmp_path, "nodes=2", "options={hold: true}", settings=settings).json
    assert not (tmp_path / "dataset").exists()
    ask("scontrol", "release", job["job_id"])
    wait_for_steps(tmp_path, 3)
    assert is_dataset(str(tmp_path / "dataset"))
    for process in psutil.process_iter(["environ"]):
        variables = process.info["environ"] or {}
        if (variables.get("TIMBREWORKS_JOB"), variables.get("RANK")) == (job["job"], "1"):
            process.kill()
    wait_for(tmp_path, "failed")
    assert "Node 1 (n2): Rank 1 was killed by SIGKILL" in cli("runs", "show", tmp_path).out

    run.metrics.path.unlink()
    assert launch(tmp_path, settings=settings).json["submitted"]
    wait_for_steps(tmp_path, 3)
    assert cli("runs", "show", tmp_path, "--json").json["status"] == "running"
    assert cli("runs", "cancel", tmp_path, "--json").json["status"] == "cancelled"
    assert list(run.checkpoints.glob("*.ckpt")) and not has_writer(tmp_path)
    assert not ask("squeue", "--noheader")
    assert re.search(r"classifier +cancelled +\d+/1000000", cli("runs", "list", tmp_path).out)


def test_a_job_that_never_reaches_the_command_is_not_shown_as_running(launch, tmp_path, monkeypatch):
    launch(tmp_path, "setup=echo no such module, sorry; exit 3")
    wait_for(tmp_path, "failed")
    assert "no such module, sorry" in status(tmp_path).detail

    with monkeypatch.context() as elsewhere:
        elsewhere.setenv("PATH", "")
        assert status(tmp_path).state == "unknown"


def test_a_queued_job_whose_folder_was_deleted_is_not_taken_for_a_new_one(launch, tmp_path):
    job = launch(tmp_path / "run", "options={hold: true}").json
    shutil.rmtree(tmp_path / "run")
    assert launch(tmp_path / "run", settings=["seed=1"]).is_refusal(f"scancel --name={job['job']}")


def test_what_sbatch_or_the_data_rules_out_is_not_queued(launch, corpus, tmp_path):
    assert launch(tmp_path / "a", "partition=nowhere").is_refusal("sbatch refused", "partition")
    assert status(tmp_path / "a").state == "new"
    assert launch(tmp_path / "b", data=corpus / "reed").is_refusal("two classes")
    assert not ask("squeue", "--noheader")
