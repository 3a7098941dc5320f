"""What needs no scheduler: profiles, checks, the script and the frozen command."""

import itertools
import json
import os
import shlex
import subprocess
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cluster.jobs import true_statuses
from cluster.jobs.record import Job, name_for
from cluster.jobs.workload import setting_overrides
from lightning_modules.tasks import TASKS
from timbreworks.runs.folder import RunFolder
from timbreworks.settings import parse_words
from timbreworks_cli.sweep_command import resolved_study

PROFILE_FILES = sorted((Path(__file__).parents[3] / "infra/profiles").glob("*.yaml"))
PRINTABLE = st.text(st.characters(exclude_categories=["C", "Z"], include_characters=" "), min_size=1)


@pytest.fixture
def train(dataset, tmp_path):
    return "train", "classifier", "--preset", "tiny", "--data", dataset, "--run-dir", tmp_path / "run"


@pytest.fixture
def job_words(cli, tmp_path):
    """What bash makes of the script, with a srun that only tells its arguments."""

    def words(*arguments):
        script = cli("launch", "slurm", "--dry-run", "--json", *arguments).json["script"]
        told = subprocess.check_output(
            ["bash", "-c", "srun() { printf '%s\\0' \"$@\"; }\n" + script], text=True
        )
        given = told.split("\0")[:-1]
        return given[given.index("--") + 1 :]

    return words


@pytest.mark.parametrize(("scheduler", "program"), [("slurm", "sbatch"), ("kubernetes", "kubectl")])
def test_with_no_scheduler_nothing_runs(cli, train, tmp_path, monkeypatch, scheduler, program):
    monkeypatch.setenv("PATH", "")
    assert cli("launch", scheduler, "--", *train).is_refusal(program, "--dry-run")
    assert cli("launch", scheduler, "--dry-run", "--", "timbreworks", *train).code == 0
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("file", PROFILE_FILES, ids=lambda file: file.stem)
def test_the_shipped_profiles_ask_for_their_v100s(cli, train, tmp_path, file):
    scheduler, _, total = file.stem.removesuffix("xv100").partition("-")
    mount = [f"mount_path={tmp_path}"] if scheduler == "kubernetes" else []
    words = ("--profile", file, *mount, "--", *train, "data.batch_size=32")
    text = cli("launch", scheduler, "--dry-run", *words).out
    assert ("--gres=gpu:v100:8" if scheduler == "slurm" else "nvidia.com/gpu: '8'") in text
    trainer = cli("launch", scheduler, *words, "--print-config", "--json").json["trainer"]
    assert (trainer["devices"] * trainer["nodes"], trainer["accelerator"]) == (int(total), "cuda")


def test_a_profile_reaches_the_script(cli, train, tmp_path):
    profile = (
        "account: 010\nmemory: 64 GiB\ntime: 12:00:00\nsetup: |\n  module load a,b\n  export A=$(cat key)\n"
    )
    (tmp_path / "profile.yaml").write_text(
        profile + "options: {--mail-type: 'END,FAIL', exclusive: TRUE, hold: no}"
    )
    lines = cli(
        "launch", "slurm", "--dry-run", "--profile", tmp_path / "profile.yaml", "--", *train
    ).out.splitlines()
    assert not any("hold" in line for line in lines)
    options = {"--account=010", "--mem=64G", "--time=12:00:00", "--mail-type=END,FAIL", "--exclusive"}
    assert {*(f"#SBATCH {option}" for option in options), "module load a,b", "export A=$(cat key)"} <= set(
        lines
    )


@pytest.mark.parametrize(
    ("scheduler", "change", "said"),
    [
        ("slurm", "partiton=gpu", "partition"),
        ("slurm", "memory=64", "64G"),
        ("slurm", "time=2h", "12:00:00"),
        ("slurm", "time=3", "grace_seconds"),
        ("slurm", "options={ntasks: 8}", "ntasks"),
        ("slurm", "partition=a\n#SBATCH --nodes=9", "one line"),
        ("slurm", "setup=export WANDB_API_KEY=hunter2", "WANDB_API_KEY"),
        ("slurm", "setup=wandb login hunter2", "secret"),
        ("slurm", "setup=export https_proxy=http://me:hunter2@proxy", "secret"),
        ("slurm", "nodes=32", "data.batch_size"),
        ("kubernetes", "env={AWS_SECRET_ACCESS_KEY: hunter2}", "secrets"),
        ("kubernetes", "mount_path=/elsewhere", "outside the volume"),
        ("kubernetes", "volume_claim=My Data", "volume_claim"),
        ("kubernetes", "user=0", "user"),
    ],
)
def test_a_faulty_profile_is_refused(cli, train, scheduler, change, said):
    outcome = cli("launch", scheduler, "--dry-run", change, "--", *train)
    assert outcome.is_refusal(said) and "hunter2" not in outcome.err


@pytest.mark.parametrize(
    ("more", "said"),
    [
        (["optim.lrr=1"], "optim.lr"),
        (["--data", "absent"], "does not exist"),
        (["--data", "https://me:hunter2@127.0.0.1/set"], "password"),
        (["--run-dir", "two\nlines"], "Rename"),
        (["--presett", "tiny"], "--presett"),
        (["data.test_fold=3"], "fold"),
        (["--all-folds"], "no folds"),
        (["trainer.init_from=absent"], "absent"),
    ],
)
def test_a_faulty_command_is_refused(cli, train, more, said):
    outcome = cli("launch", "slurm", "--dry-run", "--", *train, *more)
    assert outcome.is_refusal(said) and "hunter2" not in outcome.err


@pytest.mark.parametrize(
    "words", [[], ["transfer", "a.wav"], ["train"], ["train", "timber"], ["data", "inspect", "a"]]
)
def test_only_training_sweeps_and_preparation_are_launched(cli, words):
    assert cli("launch", "slurm", "--dry-run", "--", *words).is_refusal("train timbre", "sweep")


def test_a_frozen_preparation_runs_as_it_stands(cli, job_words, corpus, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frozen = job_words("--", "data", "prepare", corpus / "reed", "-o", "set", "--layout", "flat", "seed=3")
    assert not list(tmp_path.iterdir())
    monkeypatch.chdir("/")
    assert cli(*frozen, "--json").json["layout"] == "flat" and (tmp_path / "set/dataset.json").exists()


@pytest.mark.parametrize("nodes", [1, 2])
def test_preparation_on_slurm_has_ray_only_on_several_nodes(cli, corpus, tmp_path, nodes):
    words = (f"nodes={nodes}", "--", "data", "prepare", corpus, "-o", tmp_path / "set")
    assert ("export RAY_AUTH_TOKEN=" in cli("launch", "slurm", "--dry-run", *words).out) == (nodes > 1)


@pytest.mark.parametrize(("nodes", "kind"), [(1, "Job"), (2, "RayJob")])
def test_preparation_on_kubernetes_takes_no_gpu(cli, nodes, kind):
    words = (f"nodes={nodes}", "gpus=8", "--", "data", "prepare", "/data/raw", "-o", "s3://bucket/set")
    text = cli("launch", "kubernetes", "--dry-run", *words).out
    assert f"kind: {kind}\n" in text and "mountPath: /data" in text and "nvidia" not in text


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["absent", "-o", "set"], "does not exist"),
        (["corpus"], "-o DATASET"),
        (["corpus", "-o", "corpus/set"], "inside the corpus"),
        (["corpus", "-o", "set", "--layout", "flatt"], "flat"),
        (["corpus", "-o", "set", "--address", "auto"], "--address"),
        (["corpus", "-o", "s3://me:hunter2@bucket/set"], "password"),
    ],
)
def test_a_faulty_preparation_is_refused(cli, tmp_path, monkeypatch, words, said):
    monkeypatch.chdir(tmp_path)
    Path("corpus").mkdir()
    assert cli("launch", "slurm", "--dry-run", "--", "data", "prepare", *words).is_refusal(said)


@pytest.mark.parametrize("kind", TASKS)
def test_frozen_words_resolve_to_the_same_settings(kind):
    schema = TASKS[kind].schema
    for preset in schema.presets:
        config = schema.resolve(preset)
        assert schema.combine(parse_words(setting_overrides(config))) == config


@given(PRINTABLE | st.sampled_from(["null", "no", "010", "[a]", "${oc.env:HOME}", "???", "a,b"]))
def test_a_users_text_survives_freezing(text):
    schema = TASKS["translator"].schema
    config = schema.combine({"data.domains": [text]})
    assert schema.combine(parse_words(setting_overrides(config))).data.domains == [text]


def test_a_frozen_sweep_needs_no_spec(cli, job_words, pair, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "it's $a #1.wav").symlink_to(pair[0])
    pairs = json.dumps([{"content": "it's $a #1.wav", "style": str(pair[1])}])
    Path("sweep.yaml").write_text(f"pairs: {pairs}\npreset: tiny\n")
    sweep = ("sweep", "sweep.yaml", "--run-dir", "run", "trials=3")
    expected, frozen = cli(*sweep, "--print-config", "--json").json, job_words("--", *sweep)
    Path("sweep.yaml").unlink()
    monkeypatch.chdir("/")
    assert cli(*frozen, "--print-config", "--json").json == expected


def test_a_study_that_trains_its_classifier_is_frozen_whole(job_words, pair, dataset, tmp_path):
    given = [*map(str, pair), "base.extractor.filters=8", "classifier.trainer.max_steps=7"]
    options = ("--study", "trained-weights", "--data", dataset, "--run-dir", tmp_path)
    frozen = job_words("--", "sweep", *options, *given)
    plain = [word for before, word in itertools.pairwise(frozen) if "--" not in (before[:2], word[:2])]
    studies = [
        resolved_study(w, "trained-weights", str(dataset), tmp_path, None, None) for w in (given, plain)
    ]
    assert studies[0] == studies[1]


def test_a_sweep_must_fit_the_profiles_nodes(cli, dataset, tmp_path):
    sweep = ("sweep", "task=classifier", "--data", dataset, "--run-dir", tmp_path, "base.trainer.devices=4")
    assert cli("launch", "slurm", "--dry-run", "gpus=2", "--", *sweep).is_refusal("4 GPUs")
    assert cli("launch", "slurm", "--dry-run", "--", *sweep, "--address", "auto").is_refusal("--address")


@pytest.mark.parametrize(
    ("listed", "recorded", "state"),
    [
        ("", "running", "killed"),
        ("", "new", "killed"),
        ("", "finished", "finished"),
        ("NODE_FAIL|0|None", "running", "killed"),
        ("OUT_OF_MEMORY|0|None", "running", "killed"),
        ("PENDING|2|Priority", "stopped", "queued"),
        ("PENDING|0|Priority", "finished", "queued"),
    ],
)
def test_states_that_a_small_cluster_cannot_show(tmp_path, monkeypatch, listed, recorded, state):
    run = RunFolder(tmp_path / "run")
    job = Job("slurm", name_for(run), str(run.path), "timbre", [], {})
    job.save()
    run.record_file.write_text(json.dumps({"format_version": 1, "status": recorded, "job": job.name}))
    (tmp_path / "squeue").write_text(
        f"#!/bin/sh\nprintf %s {shlex.quote(listed and f'{job.name}|{listed}')}\n"
    )
    (tmp_path / "squeue").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    assert true_statuses([run])[0].state == state


def test_a_job_that_a_busy_controller_may_have_taken_is_not_submitted_twice(
    cli, train, tmp_path, monkeypatch
):
    taken = tmp_path / "taken"
    programs = {
        "sbatch": f"echo >>{taken}; echo 'Socket timed out on send/recv operation' >&2; exit 1",
        "squeue": f"test ! -e {taken} || echo '{name_for(RunFolder(tmp_path / 'run'))}|PENDING|0|Priority'",
        "scontrol": "echo 'ClusterName = busy'",
    }
    for name, line in programs.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{line}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    assert "did not say" in cli("launch", "slurm", "--", *train).err
    assert cli("launch", "slurm", "--json", "--", *train).json["status"] == "queued"
    assert taken.read_text() == "\n"


def test_runs_shows_a_run_that_was_never_launched(cli, trained_run, tmp_path):
    assert cli("runs", "list", trained_run.parent, "--json").json["runs"]
    shown = cli("runs", "show", trained_run, "--json").json
    assert (shown["status"], shown["done"], shown["job"]) == ("finished", 100, None)
    assert cli("runs", "cancel", trained_run).is_refusal("not launched")
    assert cli("runs", "logs", tmp_path).is_refusal("not a run folder")
    assert cli("runs", "list", tmp_path / "absent").is_refusal("absent")
