"""Sweeps on wandb, through the real client offline."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

from sweeps import sweep
from sweeps.resolve import resolve_spec
from tests.sweeping import scored, without_ray, write_spec
from tests.tracking import offline_runs
from timbreworks.errors import InputError
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.trials import Trial, TrialStore
from timbreworks.tracking import mirroring
from timbreworks.tracking.sweep_sources import SweepSource


def test_a_sweep_is_a_group_with_a_table_of_players(pair, tmp_path, monkeypatch):
    monkeypatch.setattr(mirroring, "_SECONDS_AFTER_A_JOB", 200)  # a busy machine must not fail the test
    spec = write_spec(tmp_path, *pair, space={"seed": {"grid": [0, 1, 2]}}, base={"optim.steps": 2})
    run, records = tmp_path / "run", TrialStore(tmp_path / "run")
    without_ray(resolve_spec(spec), run, most=2)
    records.write(replace(records.read(3), status="failed", error="No https://me:secret@host/x?token=1"))
    report = sweep(spec, run, wandb={"mode": "offline"})

    runs = offline_runs(run)
    leader = runs["run"]
    assert sorted(runs) == ["run", "run/trial-1", "run/trial-2", "run/trial-3"]
    assert {sent.run["run_group"] for sent in runs.values()} == {f"run-{leader.run['run_id']}"}
    assert leader.history[-1]["best_score"] == report["best"]["score"] and leader.config["trials"] == 3
    assert leader.media("audio/best") == (run / "best.wav").read_bytes()
    assert leader.media("front") == (run / "media/front.png").read_bytes()

    stored = {entry["path"]: Path(entry["local_path"]) for entry in leader.artifacts["run_table"]}
    table = json.loads(stored["trials.table.json"].read_text())
    *finished, failed = (dict(zip(table["columns"], row, strict=True)) for row in table["data"])
    assert len(finished) == 2 and finished[0]["trial"] == report["best"]["trial"]
    for row in finished:
        trial, sent = records.read(row["trial"]), runs[f"run/trial-{row['trial']}"]
        audio = (records.folder(trial.trial) / "audio.wav").read_bytes()
        assert stored[row["audio"]["path"]].read_bytes() == sent.media("audio/audio") == audio
        assert row["score"] == sent.summary["score"] == trial.score
        assert row["seed"] == sent.config["seed"] == trial.settings["seed"]
        assert sent.media("spectrograms").startswith(b"\x89PNG")
    assert (failed["audio"], failed["score"], failed["error"]) == (None, None, "No https://host/x")
    assert runs["run/trial-3"].exit_code == 1

    sweep(spec, run, wandb={"mode": "offline"})
    assert all(sent.files.exists() for sent in runs.values())  # none is written again


def test_a_training_trial_is_followed_live_and_the_curve_waits_for_it(trained_run, tmp_path):
    records, source = TrialStore(tmp_path), SweepSource(RunFolder(tmp_path))
    for trial in (Trial(1, {"seed": 1}), scored(2, 0.7), Trial(3, {})):
        records.write(trial)
    shutil.copytree(trained_run, records.folder(1) / "run")
    live, _, unbegun = (member for _, member in source.members())
    assert live.has_begun() and not live.has_ended() and not unbegun.has_begun()
    assert [row["loss"] for _, row in live.rows(0)] == [row["loss"] for row in live.run.metrics.rows()]
    assert "validation_confusion" in live.media() and live.model() is None
    assert list(source.rows(0)) == []
    records.write(scored(1, 0.5))
    assert [(step, row["best_score"]) for step, row in source.rows(0)] == [(1, 0.5), (2, 0.7)]


@pytest.mark.parametrize(
    "misplaced", [{"base.wandb.mode": "offline"}, {"space": {"wandb.mode": {"choice": ["off", "offline"]}}}]
)
def test_a_trial_has_no_wandb_settings_of_its_own(misplaced, dataset, tmp_path):
    with pytest.raises(InputError, match="wandb"):
        sweep({"task": "classifier", "data": str(dataset)} | misplaced, tmp_path)
