"""Real Ray, in real processes."""

import json
import os
import pty
import re
import shutil
import subprocess
from contextlib import suppress

import pytest
import yaml

import timbreworks
from sweeps import sweep
from tests.processes import command_line, descendants, is_alive, started, wait_until
from tests.runs import assert_same_to_rounding, untimed
from tests.sweeping import pairs_of, table, write_spec
from timbreworks import TimbreworksError
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.trials import TrialStore, stored_held_out, stored_trials


def test_a_real_sweep_stays_on_loopback_and_its_best_repeats(cli, recordings, tmp_path):
    if not shutil.which("strace"):
        pytest.skip("needs strace")
    content, style = recordings / "clips/trumpet.ogg", recordings / "clips/robin.ogg"
    run, calls = tmp_path / "run [1] é #%20?", tmp_path / "calls"
    spec = write_spec(
        tmp_path, content, style, trials=12, held_out=[{"content": str(style), "style": str(content)}]
    )
    # strace ends only when the last process that it follows has gone, so none can be left behind.
    watch = ["strace", "-f", "--seccomp-bpf", "-e", "trace=connect,bind,sendto", "-o", calls]
    command = command_line("sweep", spec, "--run-dir", run, "--json")
    report = json.loads(subprocess.check_output([*watch, *command], timeout=300))
    addresses = set(re.findall(r'(?:inet_addr\(|AF_INET6, )"([^"]+)"', calls.read_text()))
    assert addresses and addresses <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}

    rows = table(run)
    assert report["trials"] == len(rows) == len(list(run.glob("trials/*/audio.wav"))) == 12
    assert report["best"] in report["pareto"] and report["pruned"] > 0 == report["failed"]
    assert "internals have changed" not in (run / "ray.log").read_text()
    held_out, shown = report["held_out"], stored_trials(RunFolder(run))
    assert held_out == stored_held_out(RunFolder(run)) and all(t.started < t.ended for t in shown)
    assert held_out["gain"] == pytest.approx(
        held_out["best"]["score"] - held_out["preset"]["score"], abs=1e-3
    )
    assert any("does not carry over" in line for line in report["warnings"]) == (
        held_out["carries_over"] is False
    )
    assert report["best"]["score"] == max(float(row["score"]) for row in rows if row["status"] == "finished")
    assert all(bool(row["score"]) != bool(row["score_when_pruned"]) for row in rows)
    assert (run / "media/front.png").exists() and "strength" in (run / "importance.csv").read_text()
    again = cli(
        "transfer", content, style, "-o", tmp_path / "again.wav", "--config", run / "best.yaml", "--json"
    )
    assert (tmp_path / "again.wav").read_bytes() == (run / "best.wav").read_bytes()
    assert again.json["style_score"] == report["best"]["style_score"]
    for sources, found in (
        ((content, style), report["preset"]),
        ((style, content), report["held_out"]["preset"]),
    ):
        plain = timbreworks.transfer(*sources, preset="tiny")
        assert found["style_score"] == pytest.approx(plain.scores.style_score, abs=1e-3)


def test_a_killed_sweep_leaves_no_process_keeps_its_trials_and_can_grow(cli, pair, tmp_path):
    more = {"pairs": pairs_of(pair, 2), "base": {"optim.steps": 2}, "trials": 12, "concurrency": 1}
    spec, run = write_spec(tmp_path, *pair, **more), tmp_path / "run"
    with started("sweep", spec, "--run-dir", run) as job:
        wait_until((run / "best.wav").exists, job)
        wait_until((run / "trials/00004").exists, job)
        cluster = descendants(job)
        job.kill()
        wait_until(lambda: not any(map(is_alive, cluster)), seconds=20)
    before = TrialStore(run).read_all()
    assert len(cluster) > 3 and 3 <= sum(trial.has_ended for trial in before.values()) < 12

    report = cli("sweep", spec, "--run-dir", run, "trials=14", "--json").json
    after = TrialStore(run).read_all()
    assert all(after[n] == t if t.has_ended else after[n].settings == t.settings for n, t in before.items())
    assert (report["trials"], report["failed"]) == (14, 0)
    assert len({repr(trial.settings) for trial in after.values()}) == 14
    assert all((None in trial.cases) == (trial.status == "pruned") for trial in after.values())
    assert report["pruned"] > 0 and (run / "best-2.wav").exists() and "held_out" in report["warnings"][0]
    assert [row["step"] for row in RunFolder(run).metrics.rows()] == list(range(1, 15))
    assert "already finished" in cli("sweep", spec, "--run-dir", run, "trials=14").err
    assert cli("sweep", spec, "--run-dir", run, "trials=14", "base.seed=1").is_refusal("base.seed: 0 -> 1")
    (other := tmp_path / "other.yaml").write_text(f"task: texture\nsources: [{pair[0]}]")
    assert cli("sweep", other, "--run-dir", run).is_refusal("a sweep of transfer")


def test_when_all_trials_fail_the_commonest_cause_is_given(pair, tmp_path, monkeypatch):
    (tmp_path / "deadly.py").write_text(
        "import os, torch, timbreworks\n"
        "class Deadly(timbreworks.Extractor):\n"
        "    def forward(self, sound, layers):\n"
        "        if sound.shape[0] == 513:\n"
        "            os.kill(os.getpid(), 9)\n"
        "        return torch.empty(2**50)\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    space, base = {"representation.n_fft": {"grid": [512, 2048]}}, {"extractor.name": "deadly:Deadly"}
    with pytest.raises(TimbreworksError, match=r"All 3 trials failed, 2 of them.*out of memory") as raised:
        sweep(write_spec(tmp_path, *pair, space=space, base=base, retries=1), tmp_path / "run")
    died = table(tmp_path / "run")[0]
    assert raised.value.exit_code == 1 and died["attempts"] == "2" and "worker died" in died["error"]
    causes = [trial.cause for trial in stored_trials(RunFolder(tmp_path / "run"))]
    assert causes == ["worker died", "out of memory", "out of memory"]


USERS_OWN = """
from ray.tune.schedulers import FIFOScheduler
from ray.tune.search import Searcher

def note(*words):
    print(*words, file=open(__file__ + ".heard", "a"))

class Descent(Searcher):
    def __init__(self, count: int):
        super().__init__()
        self.left = count

    def set_search_properties(self, metric, mode, config, **spec):
        return (metric, mode, list(config)) == ("score", "max", ["strength"])

    def suggest(self, trial_id):
        self.left -= 1
        return {"strength": (self.left + 1) / 10} if self.left >= 0 else self.FINISHED

    def on_trial_complete(self, trial_id, result=None, error=False):
        note("ended", error, result and result["score"])

class OneRound(FIFOScheduler):
    def on_trial_result(self, controller, trial, result):
        note("report", result[self.metric], result["training_iteration"])
        if result["training_iteration"] == 1:
            return self.STOP if result["score"] == 0.2 else self.PAUSE
        return self.CONTINUE

    def choose_trial_to_run(self, controller):
        for trial in controller.get_trials():
            if trial.status == "PAUSED" and trial.last_result["score"] == 0.3:
                controller.stop_trial(trial)
        return super().choose_trial_to_run(controller)

def strong(result):
    assert result["settings"]["strength"] > 0.15
    return result["settings"]["strength"]
"""


def test_a_spec_names_a_searcher_of_the_users_and_a_scheduler_that_pauses(pair, tmp_path):
    (tmp_path / "mine.py").write_text(USERS_OWN)
    more = {
        "pairs": pairs_of(pair),
        "base": {"optim.steps": 1, "strength": 0.25},
        "space": {"strength": {"uniform": [0, 1]}},
        "search": {"class_path": "mine.Descent", "init_args": {"count": 4}},
        "scheduler": "mine:OneRound",
    }
    spec = write_spec(tmp_path, *pair, objective="mine.py:strong", trials=9, concurrency=1, **more)
    with started("sweep", spec, "--run-dir", "run", cwd=tmp_path) as job:
        printed, complaints = job.communicate(timeout=300)
    assert job.returncode == 0 and "no more to suggest, with 4 trials to go" in printed, complaints
    rows = table(tmp_path / "run")
    assert [row["status"] for row in rows] == ["finished", "finished", "pruned", "pruned", "failed"]
    assert [row["attempts"] for row in rows] == ["1"] * 5 and len(list(tmp_path.glob("run/best*.wav"))) == 3
    ended = ["ended False 0.4", "ended False None", "ended False None", "ended True None"]
    reports = ["report 0.2 1", "report 0.3 1", "report 0.4 1", "report 0.4 2"]
    assert sorted((tmp_path / "mine.py.heard").read_text().splitlines()) == ended + reports


def test_a_texture_sweep_shows_a_live_table_and_keeps_to_its_time(pair, tmp_path):
    spec = {"task": "texture", "preset": "tiny", "sources": [str(pair[1])], "seconds": 2, "trials": 10_000}
    (tmp_path / "sweep.yaml").write_text(yaml.safe_dump(spec | {"max_minutes": 0.1, "concurrency": 1}))
    screen, terminal = pty.openpty()
    shown, environment = b"", os.environ | {"TERM": "xterm", "COLUMNS": "120"}
    with started(
        "sweep", "sweep.yaml", "--run-dir", "run", stderr=terminal, cwd=tmp_path, env=environment
    ) as job:
        os.close(terminal)
        with suppress(OSError):  # how a terminal tells of its end
            while part := os.read(screen, 4096):
                shown += part
        printed = job.communicate()[0]
    assert job.returncode == 0 and "Time ran out" in printed and (tmp_path / "run/best.wav").exists()
    assert re.search(rb"of 10000 trials have ended.*novelty.*start=shuffled", shown, re.DOTALL)


def test_training_trials_are_pruned_and_continue_from_their_checkpoints(cli, dataset, tmp_path):
    spec = {
        "task": "classifier",
        "preset": "tiny",
        "data": str(dataset),
        "concurrency": 1,
        "scheduler": "asha",
    }
    spec["base"] = {"trainer": {"max_steps": 90, "validate_every": 10, "checkpoint_every": 5}}
    spec["space"] = {"optim.lr": {"grid": [0.005, 0.01, 0.003, 1e-6]}}
    (tmp_path / "sweep.yaml").write_text(yaml.safe_dump(spec))
    command, run = ("sweep", tmp_path / "sweep.yaml", "--run-dir", tmp_path / "run"), tmp_path / "run"
    with started(*command) as job:
        wait_until((run / "trials/00001/run/checkpoints/step-000000015.ckpt").exists, job)
        cluster = descendants(job)
        job.kill()
        wait_until(lambda: not any(map(is_alive, cluster)), seconds=20)
    first = RunFolder(run / "trials/00001/run")
    opening = next(first.metrics.rows())

    report = cli(*command, "--json").json
    assert [row["status"] for row in table(run)] == ["finished"] * 3 + ["pruned"]
    assert next(first.metrics.rows()) == opening  # with its timing, so that step was not taken again
    assert len(untimed(RunFolder(run / "trials/00004/run"))) == 10
    assert timbreworks.load(run).classes and report["best"]["val_accuracy"] > 0.5
    assert cli("evaluate", run).is_refusal("trials/N/run")
    alone = RunFolder(tmp_path / "alone")
    cli("train", "classifier", "--data", dataset, "--run-dir", alone.path, "--config", first.config_file)
    assert untimed(alone) == untimed(first)


def test_a_trial_on_two_devices_trains_through_ray_train(cli, corpus, tmp_path):
    base = {"trainer": {"max_steps": 12, "validate_every": 4, "devices": 2, "accelerator": "cpu"}}
    spec = {"task": "timbre", "preset": "tiny", "data": str(corpus / "reed"), "base": base}
    sweep(spec | {"trials": 1}, tmp_path / "run")  # Ray Train starts nine processes for each
    trial, alone = RunFolder(tmp_path / "run/trials/00001/run"), RunFolder(tmp_path / "alone")
    assert trial.record()["world_size"] == 2 and len(TrialStore(tmp_path / "run").read(1).rung_scores) == 2
    folders = ("--data", corpus / "reed", "--run-dir", alone.path)
    cli("train", "timbre", *folders, "--config", tmp_path / "run/best.yaml", "trainer.devices=1")
    assert_same_to_rounding(trial, alone)


def test_a_study_trains_its_classifier_first(cli, pair, dataset, tmp_path):
    words = ["base.extractor.filters=8", "base.optim.steps=2", "base.phase.iterations=1", "concurrency=1"]
    words += ["classifier.trainer.max_steps=2", "classifier.model.seconds=1", "--data", dataset]
    done = cli("sweep", "--study", "trained-weights", *pair, "--run-dir", tmp_path / "run", *words)
    assert done.code == 0 and len(re.findall(r"(content|noise) +(True|False)", done.out)) == 4, done.err
    assert len({row["style_score"] for row in table(tmp_path / "run")}) == 4 and "grid.png" in done.out
