"""`start_from`, with real trials and no Ray."""

import shutil

import pytest

from sweeps import sweep
from sweeps.earlier import check_earlier, keep_earlier
from sweeps.resolve import resolve_spec
from sweeps.tasks import task_class
from tests.sweeping import without_ray, write_spec
from timbreworks.errors import InputError
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.trials import TrialStore

# The preset, at 0.6, is the worst by this objective.
SPEC = {
    "space": {"strength": {"uniform": [0.1, 0.6]}},
    "base": {"optim.steps": 1},
    "objective": "mine.py:weak",
}


@pytest.fixture(scope="module")
def earlier(pair, tmp_path_factory):
    folder = tmp_path_factory.mktemp("earlier")
    (folder / "mine.py").write_text("def weak(result):\n    return -result['settings'].get('strength', 0)\n")
    without_ray(resolve_spec(spec := write_spec(folder, *pair, trials=5, **SPEC)), folder / "run")
    assert sweep(spec, folder / "run")["best"]["trial"] > 1
    return spec, folder / "run"


def taken_over(earlier, run, fingerprint=None, **changes):
    spec, source = earlier
    config = resolve_spec(spec, {"start_from": str(source)} | changes)
    task = task_class("transfer")(config)
    check_earlier(task, RunFolder(run))
    keep_earlier(task, RunFolder(run), fingerprint or task.prepare(RunFolder(run))[0])
    return TrialStore(run).read_earlier()


def ranked_settings(run):
    trials = sorted(TrialStore(run).read_all().values(), key=lambda trial: -trial.score)
    return [trial.settings for trial in trials]


def test_its_winner_runs_first_and_it_is_needed_no_longer(earlier, tmp_path):
    spec, source = earlier[0], shutil.copytree(earlier[1], tmp_path / "copy")
    config = resolve_spec(spec, {"start_from": str(source), "trials": 3})
    trials = without_ray(config, tmp_path / "run").ended
    assert trials[1].settings == ranked_settings(source)[0]
    assert trials[2].settings not in ranked_settings(source)  # though its seed is the same
    shutil.rmtree(source)
    assert sweep(spec, tmp_path / "run", start_from=str(source), trials=3)["trials"] == 3
    assert len(TrialStore(tmp_path / "run").read_earlier().trials) == 5


@pytest.mark.parametrize("change", [{"fingerprint": "other"}, {"base.seed": 1}, {"objective": None}])
def test_scores_that_are_not_comparable_only_say_what_to_try_first(earlier, tmp_path, change):
    found = taken_over(earlier, tmp_path, **change)
    assert found.trials == [] and found.leaders == ranked_settings(earlier[1])[:3]


def test_trials_are_read_into_another_space(earlier, tmp_path):
    wider = taken_over(earlier, tmp_path / "wider", space=SPEC["space"] | {"seed": {"choice": [0, 1]}})
    assert len(wider.trials) == 5 and wider.leaders == [ranked_settings(earlier[1])[0] | {"seed": 0}]
    with pytest.raises(InputError, match="within this space"):
        taken_over(earlier, tmp_path / "apart", space={"strength": {"uniform": [0.7, 1]}})
