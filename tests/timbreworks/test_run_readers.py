"""Summaries, curves, commands and `runs compare`."""

import json
import shlex

import numpy as np
import pytest
import yaml

from sweeps.tasks import task_class
from tests.stored_runs import amend, finished, running
from tests.sweeping import scored
from timbreworks.runs import curves
from timbreworks.runs.commands import repeat_command
from timbreworks.runs.curves import read_curves
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.media import media_sample_sets
from timbreworks.runs.summary import summarise
from timbreworks.runs.trials import TrialStore, front_axes, pareto_front, stored_trials


def test_time_left_follows_the_recent_pace_and_the_headline_the_last_validation(tmp_path):
    with running(tmp_path, steps=5000, **{"data.batch_size": 8}) as run:
        slow = [{"step": step, "loss": 2.0, "clips_per_second": 1.0} for step in range(1, 2001)]
        slow[99]["val_loss"] = 0.25
        run.metrics.replace(
            [*slow, *({"step": step, "clips_per_second": 16.0} for step in range(2001, 3001))]
        )
        with run.metrics.path.open("a") as file:
            file.write('{"step": 3001, "val_lo')
        summary = summarise(run)
    assert (summary.kind, summary.done, summary.total) == ("timbre", 3000, 5000)
    assert summary.headline == ("val_loss", 0.25)
    assert summary.seconds_left == pytest.approx(1000)
    assert summarise(run).seconds_left is None


def test_a_sweeps_time_left_counts_the_trials_that_run_at_once(tmp_path):
    with running(tmp_path) as run:
        amend(run.record_file, kind="sweep")
        run.config_file.write_text("trials: 12\n")
        run.metrics.replace([{"step": 1, "score": 0.3}, {"step": 2, "score": None}])
        for number, status in enumerate(("finished", "pruned", "running", "running"), 1):
            trial = scored(number, 0.3)
            trial.status, trial.seconds = status, 10.0 * number
            TrialStore(tmp_path).write(trial)
        summary = summarise(run)
    assert (summary.done, summary.total, summary.headline) == (2, 12, ("score", 0.3))
    assert summary.seconds_left == 10 * 15 / 2


def test_thinning_keeps_spikes_and_the_index_spares_all_but_new_lines(tmp_path, monkeypatch):
    values = np.random.default_rng(0).uniform(1, 2, 20_000).tolist()
    values[7_001], values[7_002], values[19_500], values[50] = 90.0, -90.0, 80.0, None
    rows = [{"step": step, "loss": value} for step, value in enumerate(values)]
    run, whole = RunFolder(tmp_path / "growing"), RunFolder(tmp_path / "whole")
    run.metrics.replace(rows[:15_000])
    whole.metrics.replace(rows)
    read_curves(run)
    with run.metrics.path.open("a") as file:
        file.write("".join(json.dumps(row) + "\n" for row in rows[15_000:]) + '{"step": 20000, "lo')
    parsed, parse = [], curves.metric_rows
    monkeypatch.setattr(curves, "metric_rows", lambda lines: parse(parsed.extend(lines) or lines))

    found = read_curves(run)
    curve = found.by_name["loss"]
    assert len(parsed) == 5_000 and found.damaged_lines == 0
    assert len(curve.steps) <= 2050 and (curve.count, curve.missing) == (19_999, 1)
    assert {0, 7_001, 7_002, 19_500, 19_999} <= set(curve.steps)
    assert curve.values == [values[step] for step in curve.steps]
    assert curve == read_curves(whole).by_name["loss"]

    # A resumed run takes other steps, and its log soon passes its old length.
    run.metrics.replace([*rows[:7_000], *({"step": step, "loss": 1 / 3} for step in range(7_000, 21_000))])
    assert max(read_curves(run).by_name["loss"].values) < 2


@pytest.mark.parametrize("task", ["transfer", "texture", "classifier", "timbre", "translator"])
def test_the_stored_front_is_the_sweeps_own(task, tmp_path):
    axes, points = task_class(task).front, np.random.default_rng(1).integers(0, 6, (12, 2)).tolist()
    trials = [
        scored(at, **{"score": 0} | dict(zip(axes, xy, strict=True))) for at, xy in enumerate(points, 1)
    ]
    trials[0].status = "pruned"
    for trial in trials:
        TrialStore(tmp_path).write(trial)
    front = pareto_front(stored_trials(RunFolder(tmp_path)), front_axes(task))
    assert list(front_axes(task).items()) == list(axes.items())
    assert [trial.number for trial in front] == [trial.trial for trial in pareto_front(trials, axes)]


def test_outputs_find_their_originals_by_name(tmp_path):
    folder = tmp_path / "media" / "mine"
    folder.mkdir(parents=True)
    for name in ("a.wav", "a-to-cello.flac", "a-again.wav", "ab.MP3", "._a.wav", "notes.txt"):
        (folder / name).touch()
    (sample_set,) = media_sample_sets(RunFolder(tmp_path))
    found = {output.name: [source.name for source in output.sources] for output in sample_set.outputs}
    assert found == {"a-to-cello": ["a"], "a-again": ["a"], "ab": []}


def test_the_repeating_command_gives_the_same_settings(cli, tmp_path):
    run = finished(tmp_path / "it's $(here)", **{"optim.lr": 0.0123})
    program, *words = shlex.split(repeat_command(run))
    assert program == "timbreworks" and str(run.path / "dataset") in words
    assert cli(*words, "--print-config", "--json").json == yaml.safe_load(run.config_file.read_text())


def test_runs_compare_shows_only_what_differs(cli, tmp_path):
    first = finished(tmp_path / "a\x1b[2J", 0.25, "reed", **{"optim.lr": 0.01})
    second, newer = finished(tmp_path / "b", 0.75, **{"optim.lr": 0.02}), finished(tmp_path / "c")
    amend(newer.record_file, format_version=2)
    command = ("runs", "compare", first.path, second.path, newer.path)

    report, text = cli(*command, "--json").json, cli(*command).out
    assert report["settings"] == {"optim.lr": ["0.01", "0.02", None]}
    assert report["metrics"]["val_loss"] == [0.25, 0.75, None]
    assert report["runs"][0]["audio"] == [str(first.media / "step-000000010/reconstruction.wav")]
    assert "optim.lr" in text and "seed" not in text and "Upgrade" in text and "\x1b" not in text
    assert cli("runs", "compare", first.path).is_refusal("two or more")
    assert cli("runs", "compare", first.path, tmp_path).is_refusal(tmp_path, "not a run folder")
