"""On real Slurm."""

import json
import os
import re
import shutil
from dataclasses import replace
from pathlib import Path

import psutil
import pytest
import torch

from cluster.jobs import true_statuses
from cluster.jobs.endings import last_endings
from cluster.jobs.record import job_of
from datamodules.storage.dataset import Dataset, is_dataset
from tests import trivial_job
from tests.kubernetes import run_pods
from tests.mounts import as_a_node_sees
from tests.processes import wait_until
from tests.runs import has_advanced, untimed
from tests.slurm import ask, slurm_site
from timbreworks.errors import InputError
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.lock import has_writer, sole_writer
from timbreworks.runs.model_file import read_weights
from timbreworks.runs.trials import TrialStore

AWKWARD = 'it\'s "a" $HOME $(id) `id` 100%j %t #1; é'
HELD = "options={hold: true}"
# Each alone hides our job from squeue, or spares it from scancel.
FILTERS = {
    **{f"SQUEUE_{name}": "other" for name in ("ACCOUNT", "NAMES", "LICENSES")},
    **{f"{program}_PARTITION": "urgent" for program in ("SQUEUE", "SCANCEL")},
    **{"SQUEUE_STATES": "FAILED", "SQUEUE_USERS": "nobody", "SQUEUE_FORMAT": "%i"},
    **{"SCANCEL_STATE": "SUSPENDED", "SCANCEL_ACCOUNT": "other", "SCANCEL_INTERACTIVE": "true"},
}
DAWDLE = """
import os, time, pytorch_lightning as pl

class Dawdle(pl.Callback):
    def on_train_batch_start(self, trainer, module, batch, index):
        \"""No attempt but the third gets to the end before the test has interrupted it.\"""
        self.steps = getattr(self, "steps", 0) + 1
        if self.steps > 3 and "SLURM_JOB_ID" in os.environ and os.getenv("SLURM_RESTART_COUNT") != "2":
            time.sleep(0.1 * (self.steps - 3))
"""


@pytest.fixture(scope="module")
def site():
    with slurm_site() as site:
        yield site


@pytest.fixture(scope="module")
def cluster(site):
    return site.start_cluster("test", 3, "PrivateData=jobs")


@pytest.fixture(autouse=True)
def slurm(cluster, monkeypatch):
    """Every test runs under a user's filters."""
    for name, value in (FILTERS | {"SLURM_CONF": str(cluster.config)}).items():
        monkeypatch.setenv(name, value)
    yield
    monkeypatch.setenv("SLURM_CONF", str(cluster.config))
    ask("scancel", "--me")
    cluster.resume_scheduling()
    cluster.start_nodes()
    wait_until(lambda: not ask("squeue", "--noheader"), pause=0.1)


@pytest.fixture
def launch(cli, dataset):
    def run(folder, *profile, settings=(), data=dataset):
        words = ("train", "classifier", "--data", data, "--run-dir", folder, "--preset", "tiny", *settings)
        return cli("launch", "slurm", "--json", *profile, "--", *words)

    return run


@pytest.fixture
def trivial(tmp_path_factory, monkeypatch):
    """Jobs run `tests/trivial_job.py` in place of the command."""
    folder = tmp_path_factory.mktemp("trivial")
    shutil.copy(trivial_job.__file__, folder / "timbreworks_cli.py")
    monkeypatch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)


def status(folder):
    return true_statuses([RunFolder(folder)])[0]


def log_of(folder):
    return (folder / "job/slurm.log").read_text()


def wait_for(folder, state):
    def has_settled():
        now = status(folder)
        return now.state not in {"queued", "running"} - {state} and "taking" not in (now.detail or "")

    wait_until(has_settled, pause=0.2)
    assert status(folder).state == state, (status(folder), log_of(folder))


def wait_for_steps(folder, steps):
    advanced = has_advanced(RunFolder(folder), steps)
    wait_until(lambda: advanced() or status(folder).state == "failed", pause=0.2)
    assert advanced(), (status(folder), log_of(folder))


def shown(job, key):
    return re.search(rf"\b{key}=(\S*)", ask("scontrol", "show", "job", job["job_id"]))[1]


def start_again(cluster, folder, job):
    """Once it is back in the queue, where Slurm would keep it for two minutes."""
    wait_for(folder, "queued")
    wait_until(lambda: shown(job, "JobState") == "PENDING", pause=0.1)
    ask("scontrol", "update", f"JobId={job['job_id']}", "StartTime=now+2")
    cluster.resume_scheduling()


def jobs_named(name):
    return ask("squeue", "--noheader", "--states=all", f"--name={name}", "--format=%i").split()


def requeues(folder):
    lines = [line for file in RunFolder(folder).events.iterdir() for line in file.read_text().splitlines()]
    return [event["message"] for event in map(json.loads, lines) if event["event"] == "requeue"]


def test_two_nodes_outlive_a_time_limit_and_a_slurmd_and_end_as_two_unbroken_pods_do(
    launch, cli, cluster, corpus, tmp_path, monkeypatch
):
    folder, settings = tmp_path / AWKWARD, tmp_path / "settings.yaml"
    (tmp_path / "dawdle.py").write_text(DAWDLE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    text = "trainer: {max_steps: 50, checkpoint_every: 1000, callbacks: ['dawdle:Dawdle']}"
    settings.write_text(text)
    given = {"settings": ("--config", settings), "data": corpus}
    job = launch(folder, "nodes=2", HELD, **given).json
    assert job["submitted"] and status(folder).state == "queued" and not (folder / "dataset").exists()
    assert not launch(folder, "nodes=2", **given).json["submitted"]
    changed = launch(folder, "nodes=2", settings=("--config", settings, "seed=5"), data=corpus)
    assert changed.is_refusal("seed: 0 -> 5", "runs cancel")

    settings.write_text("seed: 9")  # too late
    ask("scontrol", "release", job["job_id"])
    wait_for_steps(folder, 3)
    assert is_dataset(str(folder / "dataset"))
    ask("scancel", "--signal=USR2", job["job_id"])  # as before the time limit
    start_again(cluster, folder, job)
    wait_for_steps(folder, 3)
    cluster.stop_slurmd("n2")
    cluster.notice_failure("n2")
    reached = len(untimed(RunFolder(folder)))
    start_again(cluster, folder, job)
    wait_for(folder, "finished")

    log = cli("runs", "logs", folder).out
    first, second = map(int, re.findall(r"Continuing .* from step (\d+)", log_of(folder)))
    assert 3 <= first < reached <= second < 50, log
    assert "n2, attempt 2" in log and "n3, attempt 3" in log and len(requeues(folder)) == 2

    settings.write_text(text)
    again = launch(folder, **given).json
    assert (again["status"], again["submitted"]) == ("finished", False)
    assert jobs_named(job["job"]) == [job["job_id"]]

    pods = tmp_path / f"pods {AWKWARD}"
    words = ("--data", folder / "dataset", "--run-dir", pods, "--preset", "tiny", "--config", settings)
    name = run_pods(cli, tmp_path, "nodes=2", "--", "train", "classifier", *words)
    record = RunFolder(pods).record()
    assert (record["status"], record["world_size"], record["job"]) == ("finished", 2, name)
    torch.testing.assert_close(read_weights(folder), read_weights(pods), rtol=0, atol=0)
    assert untimed(RunFolder(folder)) == untimed(RunFolder(pods))
    assert {path.name for path in tmp_path.glob("*it's*")} == {folder.name, pods.name}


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


def test_a_job_prepares_the_dataset_that_the_command_does(cli, corpus, dataset, tmp_path):
    output = tmp_path / AWKWARD

    def launch(*words):
        command = ("data", "prepare", corpus, "-o", output, "shard_mb=0.5", *words)
        return cli("launch", "slurm", "--json", "gpus=8", "cpus=1", "--", *command)

    job = launch().json
    assert job["submitted"] and not launch().json["submitted"]
    assert launch("seed=1").is_refusal("seed: 0 -> 1")
    wait_for(Path(job["run_dir"]), "finished")
    assert Dataset(str(output)).fingerprint == Dataset(str(dataset)).fingerprint
    assert cli("runs", "show", output, "--json").json["status"] == "finished"
    assert re.search(r"prepare +finished", cli("runs", "list", tmp_path).out)
    assert (launch().json["status"], jobs_named(job["job"])) == ("finished", [job["job_id"]])


def test_a_preempted_job_saves_and_its_requeues_are_bounded(launch, trivial, tmp_path):
    launch(tmp_path, "partition=spare", "max_requeues=0")
    wait_for_steps(tmp_path, 3)
    ask("sbatch", "--partition=urgent", "--nodes=3", "--output=/dev/null", "--wrap=true")
    wait_for(tmp_path, "stopped")
    assert "max_requeues is 0" in status(tmp_path).detail and (tmp_path / "saved").exists()


def test_a_job_shows_its_failing_node_and_saves_when_cancelled(launch, cli, trivial, tmp_path):
    job = launch(tmp_path, "nodes=2").json
    wait_for_steps(tmp_path, 3)
    (tmp_path / "fail-1").touch()
    wait_for(tmp_path, "failed")
    assert "Node 1 (n2): It was told to fail." in cli("runs", "show", tmp_path).out
    assert shown(job, "Restarts") == "0"

    assert launch(tmp_path).json["submitted"]
    wait_for_steps(tmp_path, 3)
    assert cli("runs", "show", tmp_path, "--json").json["status"] == "running"
    assert cli("runs", "cancel", tmp_path, "--json").json["status"] == "cancelled"
    assert (tmp_path / "saved").exists() and not has_writer(tmp_path) and not ask("squeue", "--noheader")
    assert re.search(r"classifier +cancelled", cli("runs", "list", tmp_path).out)


def test_a_job_left_behind_by_its_slurmd_hands_over_with_no_step_lost(
    launch, cli, cluster, trivial, tmp_path
):
    """Slurm cannot signal it, and it holds the lock that the next attempt needs."""
    job = launch(tmp_path).json
    wait_for_steps(tmp_path, 3)
    cluster.stop_slurmd("n1")
    cluster.notice_failure("n1")
    start_again(cluster, tmp_path, job)
    metrics = RunFolder(tmp_path).metrics
    wait_until(lambda: any(row["attempt"] for row in metrics.rows()) or status(tmp_path).state == "failed")
    assert cli("runs", "cancel", tmp_path, "--json").json["status"] == "cancelled", log_of(tmp_path)
    steps = [row["step"] for row in metrics.rows()]
    assert steps == list(range(1, len(steps) + 1)) and "attempt 2 on n2" in requeues(tmp_path)[0]


def test_a_job_outlives_a_node_that_is_dead_at_its_start_and_one_that_dies(
    launch, cluster, trivial, tmp_path
):
    cluster.stop_slurmd("n2")
    with cluster.hanging_up("n2"):
        job = launch(tmp_path, "nodes=2").json
        wait_until(lambda: shown(job, "Restarts") == "1" or shown(job, "JobState") == "FAILED", pause=0.2)
    assert "A node does not answer" in log_of(tmp_path)
    cluster.notice_failure("n2")
    start_again(cluster, tmp_path, job)
    wait_for_steps(tmp_path, 3)

    cluster.stop_slurmd("n3")
    cluster.kill_processes("n3")
    wait_until(lambda: any(ending.is_secondary for ending in last_endings(RunFolder(tmp_path))))
    assert status(tmp_path).state == "running"
    cluster.notice_failure("n3")
    cluster.start_nodes()
    start_again(cluster, tmp_path, job)
    wait_for_steps(tmp_path, 3)
    assert requeues(tmp_path)[-1] == f"Slurm job {job['job_id']}, attempt 3 on n1, after a node was lost"


def test_a_second_writer_is_kept_out_where_locks_stay_on_one_node(launch, cli, trivial, tmp_path):
    (shared := tmp_path / "shared").mkdir()
    with (
        as_a_node_sees(shared, tmp_path / "compute") as there,
        as_a_node_sees(shared, tmp_path / "login") as here,
    ):
        launch(there / "run")
        wait_for_steps(there / "run", 3)
        assert has_writer(here / "run")
        with pytest.raises(InputError, match="locked"), sole_writer(here / "run"):
            pass
        assert cli("runs", "cancel", there / "run", "--json").json["status"] == "cancelled"
        with sole_writer(here / "run"):
            assert has_writer(there / "run")


def test_a_sites_sbatch_variables_count_below_the_profile(launch, tmp_path, monkeypatch):
    theirs = {"ACCOUNT": "lab", "PARTITION": "spare", "TIMELIMIT": "90", "EXCLUSIVE": "", "MEM_PER_CPU": "1"}
    harmful = {"JOB_NAME": "x", "OUTPUT": "x", "ERROR": "x", "NO_REQUEUE": "", "ARRAY_INX": "1-2", "WAIT": ""}
    for name, value in (theirs | harmful).items():
        monkeypatch.setenv(f"SBATCH_{name}", value)
    monkeypatch.setenv("SLURM_NTASKS", "7")  # as within another job
    keys = ("Account", "Partition", "TimeLimit", "Requeue", "NumTasks", "StdErr")
    job = launch(tmp_path / "a", HELD).json
    log = str(tmp_path / "a/job/slurm.log")
    assert [shown(job, key) for key in keys] == ["lab", "spare", "01:30:00", "1", "1", log]
    assert jobs_named(job["job"]) == [job["job_id"]]

    monkeypatch.setenv("SBATCH_GPUS", "1")
    job = launch(
        tmp_path / "b", HELD, "account=mine", "partition=main", "time=10", "memory=1M", "gpus=0"
    ).json
    assert [shown(job, key) for key in keys[:3]] == ["mine", "main", "00:10:00"]
    monkeypatch.setenv("SBATCH_TIMELIMIT", "2")
    assert launch(tmp_path / "c").is_refusal("SBATCH_TIMELIMIT", "grace_seconds")


def test_a_job_that_slurm_may_be_hiding_is_not_taken_for_gone(launch, cli, tmp_path):
    launch(tmp_path, HELD)
    assert not ask("env", *(f"{name}={value}" for name, value in FILTERS.items()), "squeue", "--noheader")
    job = job_of(RunFolder(tmp_path))
    replace(job, name="tw-unlisted", place=job.place | {"user": "4321"}).save()  # PrivateData hides theirs
    RunFolder(tmp_path).update(job="tw-unlisted")
    assert status(tmp_path).state == "unknown"
    RunFolder(tmp_path).update(job=job.name)
    replace(job, place=job.place | {"clusters": "far"}).save()  # which only shares the file system
    assert status(tmp_path).state == "unknown" and "cluster far" in status(tmp_path).detail
    assert launch(tmp_path).code == cli("runs", "cancel", tmp_path).code == 1
    assert jobs_named(job.name) == [job.id]


def test_a_job_is_followed_and_cancelled_on_the_cluster_that_took_it(
    launch, cli, site, trivial, tmp_path, monkeypatch
):
    site.start_accounting()
    near, far = site.start_cluster("near", 1), site.start_cluster("far", 1)
    monkeypatch.setenv("SLURM_CONF", str(near.config))
    wait_until(lambda: ask("sacctmgr", "-nP", "list", "clusters", "format=ControlHost").count("127.") == 2)
    ask("scontrol", "update", "NodeName=n1", "State=drain", "Reason=busy")
    monkeypatch.setenv("SLURM_CLUSTERS", "near")  # the profile is above it, also within the job
    job = launch(tmp_path / "a", "options={clusters: 'near,far'}").json
    assert job_of(RunFolder(tmp_path / "a")).place["clusters"] == "far"
    wait_for_steps(tmp_path / "a", 3)
    ask("scancel", "--clusters=far", "--signal=USR2", job["job_id"])
    wait_for(tmp_path / "a", "queued")
    assert not launch(tmp_path / "a").json["submitted"] and not ask("squeue", "--noheader")

    monkeypatch.setenv("SBATCH_CLUSTERS", "far")
    launch(tmp_path / "b", HELD)
    replace(job_of(RunFolder(tmp_path / "b")), place={}).save()  # as version 0.1.0 stored it
    assert [run["status"] for run in cli("runs", "list", tmp_path, "--json").json["runs"]] == ["queued"] * 2
    for name in "ab":
        assert cli("runs", "cancel", tmp_path / name, "--json").json["status"] == "cancelled"
    assert not ask("squeue", "--noheader", config=far.config)

    replace(
        job_of(RunFolder(tmp_path / "b")), place={"clusters": "near,down"}
    ).save()  # sbatch gave no answer
    assert status(tmp_path / "b").state == "unknown"


def test_a_job_that_never_reaches_the_command_is_not_shown_as_running(launch, tmp_path, monkeypatch):
    launch(tmp_path, "setup=echo no such module, sorry; exit 3")
    wait_for(tmp_path, "failed")
    assert "no such module, sorry" in status(tmp_path).detail

    with monkeypatch.context() as elsewhere:
        elsewhere.setenv("PATH", "")
        assert status(tmp_path).state == "unknown"


def test_a_queued_job_whose_folder_was_deleted_is_not_taken_for_a_new_one(launch, tmp_path):
    job = launch(tmp_path / "run", HELD).json
    shutil.rmtree(tmp_path / "run")
    assert launch(tmp_path / "run", settings=["seed=1"]).is_refusal(f"scancel --name={job['job']}")


def test_what_sbatch_or_the_data_rules_out_is_not_queued(launch, corpus, tmp_path):
    assert launch(tmp_path / "a", "partition=nowhere").is_refusal("sbatch refused", "partition")
    assert status(tmp_path / "a").state == "new"
    assert launch(tmp_path / "b", data=corpus / "reed").is_refusal("two classes")
    assert not ask("squeue", "--noheader")
