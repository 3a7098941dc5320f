"""Summaries, curves, logs, commands, `runs list` and `runs compare`."""

import json
import os
import re
import shlex
import time
from contextlib import suppress

import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from sweeps.tasks import task_class
from tests.stored_runs import amend, finished, running
from tests.sweeping import scored
from timbreworks.errors import InputError
from timbreworks.runs import index
from timbreworks.runs.commands import repeat_command
from timbreworks.runs.curves import Curves, parse_rows, read_curves
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.logs import tail
from timbreworks.runs.media import media_sample_sets
from timbreworks.runs.query import parse_filter
from timbreworks.runs.stored import metric_rows
from timbreworks.runs.summary import summarise
from timbreworks.runs.system import record_system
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


def test_the_index_spares_all_but_new_lines(tmp_path, monkeypatch):
    values = np.random.default_rng(0).uniform(1, 2, 20_000).tolist()
    values[50] = None
    rows = [{"step": step, "loss": value} for step, value in enumerate(values)]
    run = RunFolder(tmp_path)
    run.metrics.replace(rows[:15_000])
    read_curves(run)
    with run.metrics.path.open("a") as file:
        file.write("".join(json.dumps(row) + "\n" for row in rows[15_000:]) + '{"step": 20000, "lo')
    parsed, add = [], Curves.add
    monkeypatch.setattr(Curves, "add", lambda curves, block: parsed.append(block) or add(curves, block))

    found = read_curves(run)
    curve = found.by_name["loss"]
    assert b"".join(parsed).count(b"\n") == 5_000 and (found.damaged_lines, curve.missing) == (0, 1)
    assert curve.points().T.tolist() == [[step, value] for step, value in enumerate(values) if value]

    # A resumed run takes other steps, and its log soon passes its old length.
    run.metrics.replace([*rows[:7_000], *({"step": step, "loss": 1 / 3} for step in range(7_000, 25_000))])
    assert (read_curves(run).by_name["loss"].points()[1, 7_000:] == 1 / 3).all()


def test_a_long_log_is_sampled_only_until_it_is_indexed(tmp_path):
    run = RunFolder(tmp_path)
    run.metrics.replace(
        {"step": n, "loss": -n} | ({} if n % 999 else {"val_loss": n}) for n in range(1, 30_001)
    )
    sample = read_curves(run, may_sample=True)
    steps, values = sample.by_name["loss"].points()
    assert sample.is_sample and len(steps) < 400 and (values == -steps).all() and np.diff(steps).max() < 300
    assert (sample.by_name["loss"].latest, sample.by_name["val_loss"].latest) == (-30_000, 29_970)
    assert read_curves(run).by_name["loss"].count == read_curves(run, True).by_name["loss"].count == 30_000


def test_the_least_lately_used_index_gives_way(tmp_path, monkeypatch):
    monkeypatch.setenv("TIMBREWORKS_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr("timbreworks.runs.curves._CACHE_BYTES", 500_000)
    for name in "ab":
        (run := RunFolder(tmp_path / name)).metrics.replace({"step": n, "loss": 1.0} for n in range(20_000))
        assert read_curves(run).by_name["loss"].count == 20_000
    assert len(list(tmp_path.glob("cache/curves-*/*"))) == 1


VALUES = st.none() | st.floats() | st.integers()
ROWS = st.dictionaries(st.sampled_from(["loss", "val_loss", "é: 1,"]), VALUES)
ODD_LINES = [b"", b"[1]", b'{"step": 1.5}', b'{"step": -1}', b'{"loss": 1}', b'{"step": 2, "lo', b"\xff"]
ODD_LINES += [b'{"step": true}', b'{"step": 1}, {"step": 2}', b'{"step": 1, "\\ud800": 1}']


@given(st.lists(ROWS, min_size=1, max_size=20))
def test_parsing_a_block_at_once_gives_what_parsing_each_line_does(rows):
    lines = [json.dumps({"step": step} | row).encode() for step, row in enumerate(rows)]
    for block in (lines, *([odd, *lines] for odd in ODD_LINES)):
        assert repr(parse_rows(b"\n".join([*block, b""]))) == repr(list(metric_rows(block)))


def test_only_numbers_and_nulls_make_a_curve(tmp_path):
    values = [1, "2", True, None, [3], 0.5]
    RunFolder(tmp_path).metrics.replace(
        {"step": n, "a": value, "b": "text"} for n, value in enumerate(values)
    )
    ((name, curve),) = read_curves(RunFolder(tmp_path)).by_name.items()
    assert (name, curve.points().tolist(), curve.missing) == ("a", [[0, 5], [1, 0.5]], 1)


def test_a_log_is_searched_across_the_blocks_that_it_is_read_in(tmp_path, monkeypatch):
    monkeypatch.setattr("timbreworks.runs.logs._BLOCK_BYTES", 50)
    lines = [f"Étape {number}" for number in range(200)]
    (log := tmp_path / "run.log").write_text("x" * 120 + "\n" + "".join(f"\x1b[1m{line}\n" for line in lines))
    assert tail(log, 150).splitlines() == lines[-150:]
    assert tail(log, 99, "éTAPE 7").splitlines() == [lines[7], *lines[70:80]]
    assert tail(log, 9, "absent") == ""


def test_a_silent_run_is_stalled_unless_its_steps_are_that_slow(cli, tmp_path):
    def state(clips_per_second, silent_seconds):
        run.metrics.replace([{"step": 1, "loss": 1.0, "clips_per_second": clips_per_second}])
        for path in (run.record_file, run.metrics.path):
            os.utime(path, (time.time() - silent_seconds,) * 2)
        return [
            row["stalled_seconds"]
            for row in cli("runs", "list", tmp_path, "--filter", "status = stalled", "--json").json["runs"]
        ]

    with running(tmp_path, **{"data.batch_size": 8}) as run:
        assert state(8, 0) == state(8 / 36_000, 36_000) == []
        assert state(8, 36_000) == [pytest.approx(36_000, abs=600)]
        assert "stalled for 10:0" in cli("runs", "show", tmp_path).out
        record_system(run, 1, {"step": 1})  # as in a long validation
        assert state(8, 36_000) == []


def test_runs_list_filters_sorts_and_reads_only_the_runs_that_changed(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("timbreworks.runs.index._WORTH_SAVING_ROWS", 1)
    for name, loss, rate in (("b-10", 0.5, 1e-4), ("b-9", 0.25, 1e-3), ("a\x1b[2J", 0.75, 1e-5)):
        finished(tmp_path / name, loss, **{"optim.lr": rate})

    def listed(*words):
        return [
            run["run_dir"].rpartition("/")[2]
            for run in cli("runs", "list", tmp_path, *words, "--json").json["runs"]
        ]

    assert listed("--filter", "optim.lr < 0.001", "--sort", "-val_loss") == ["a\x1b[2J", "b-10"]
    read, plain = [], index.read_row
    monkeypatch.setattr(index, "read_row", lambda run: read.append(run.path.name) or plain(run))
    RunFolder(tmp_path / "b-9").metrics.append({"step": 11, "val_loss": 0.9})
    assert listed("--filter", "B", "--filter", "val_loss>=.5", "--sort", "run") == ["b-9", "b-10"]
    assert read == ["b-9"]
    text = cli("runs", "list", tmp_path, "--filter", "optim.lr != 1e-4|1e-3", "--column", "seed,loss").out
    assert re.search(r"result +seed +loss +optim.lr +job\n.* 0 +0.1 +1e-05 +-$", text) and "\x1b" not in text
    assert "None of the 3 runs" in cli("runs", "list", tmp_path, "--filter", "'lr=1'").out
    assert cli("runs", "list", tmp_path, "--sort", "lr").is_refusal("'lr'", "optim.lr")


@given(st.text("ab1.e-<>=!~|, \"'", max_size=12))
def test_any_filter_is_understood_or_refused(text):
    with suppress(InputError):
        for term in parse_filter(text, {"run", "a", "b"}):
            assert term.holds({"run": "ab", "a": 1}) in (True, False) and not term.holds({})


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
