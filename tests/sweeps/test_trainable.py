"""`sweeps.trainable` in a Tuner of the user's own, on real Ray."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import sweeps
import timbreworks
from cluster.ray.environment import end_session, private_environment, short_scratch
from cluster.ray.resources import Resources
from lightning_modules.checkpoints import read_checkpoint
from sweeps.resolve import resolve_spec
from sweeps.tasks import task_class
from sweeps.tasks.base import TrialContext
from tests.runs import untimed
from tests.sweeping import pairs_of, write_spec
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.trials import Trial


@pytest.fixture(scope="module")
def outcomes(pair, dataset, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tuner")
    (folder / "mine.py").write_text("def strong(result):\n    return result['settings']['strength']\n")
    write_spec(folder, *pair, pairs=pairs_of(pair, 2), base={"optim.steps": 2}, objective="mine.py:strong")
    script = [sys.executable, Path(__file__).with_name("own_tuner.py"), folder, dataset]
    with short_scratch() as home, (folder / "log").open("w") as log:
        options = {"env": private_environment(os.environ, home), "stdout": log, "stderr": log, "cwd": home}
        with subprocess.Popen(script, start_new_session=True, **options) as process:
            try:
                assert process.wait(500) == 0, (folder / "log").read_text()
            finally:
                end_session(process.pid)
    assert "internals have changed" in (folder / "log").read_text()
    return json.loads((folder / "outcomes.json").read_text())


def test_a_transfer_reports_each_pair_and_population_based_training_goes_on_from_anothers_weights(
    outcomes, pair, tmp_path
):
    """One test, since each of pytest's workers would start Ray for the fixture."""
    finished, stopped = outcomes["transfer"]
    assert [[row["progress"] for row in trial["reports"]] for trial in (finished, stopped)] == [
        [0.5, 1],
        [0.5],
    ]
    saved = Path(finished["checkpoint"])
    again = timbreworks.transfer(*pair, tmp_path / "again.wav", config=saved / "config.yaml")
    assert (tmp_path / "again.wav").read_bytes() == (saved / "audio.wav").read_bytes()
    assert finished["reports"][0]["style_score"] == again.scores.style_score
    assert "bands: 9" in (saved / "config.yaml").read_text() and (saved / "audio-2.wav").exists()

    strong, weak = outcomes["training"]
    assert weak["config"] == {"optim.lr": 0.005, "optim.weight_decay": 0.2}
    assert [round(3 * row["progress"]) for row in weak["reports"]] == [1, 2, 3]
    donor, heir = (untimed(RunFolder(trial["checkpoint"])) for trial in (strong, weak))
    assert [row["lr"] for row in heir] == [0.01] * 20 + [0.005] * 10
    assert (
        heir[:20] == donor[:20]
        and heir[20]["loss"] == donor[20]["loss"]
        and heir[21]["loss"] != donor[21]["loss"]
    )
    last = max(Path(weak["checkpoint"]).glob("checkpoints/*.ckpt"))
    assert read_checkpoint(last)["optimizer_states"][0]["param_groups"][0]["weight_decay"] == 0.2
    assert timbreworks.load(weak["checkpoint"]).classes


@pytest.mark.parametrize(("strength", "made"), [(0.5, [1]), (0.4, [0, 1])])
def test_a_transfer_goes_on_from_a_checkpoint_only_with_its_settings(pair, tmp_path, strength, made):
    spec = write_spec(tmp_path, *pair, pairs=pairs_of(pair, 2), base={"optim.steps": 1})
    task, heard = task_class("transfer")(resolve_spec(spec)), []
    first, context = Trial(0, {"strength": 0.5}), TrialContext(Resources(1, 0), "", tmp_path)

    def save_halfway(done, measure):
        if done == 0.5 and measure:
            task.save_state(first, tmp_path / "first", done, tmp_path / "checkpoint")

    scores = task.run(first, tmp_path / "first", context, save_halfway)
    task.load_state(tmp_path / "checkpoint", second := Trial(0, {"strength": strength}), tmp_path / "second")
    again = task.run(
        second, tmp_path / "second", context, lambda done, measure: measure or heard.append(done)
    )
    assert heard == [(case + 1) / 2 for case in made] and (again == scores) == (strength == 0.5)
    assert len(list(tmp_path.glob("second/audio*.wav"))) == 2


def test_a_bad_spec_is_refused_before_any_tuner_has_it(pair, tmp_path):
    with pytest.raises(timbreworks.InputError, match=r"gone\.wav"):
        sweeps.trainable(write_spec(tmp_path, pair[0], "gone.wav"))
    with pytest.raises(timbreworks.InputError, match=r"optim\.steps"):
        sweeps.trainable(write_spec(tmp_path, *pair), base={"optim.step": 1})
