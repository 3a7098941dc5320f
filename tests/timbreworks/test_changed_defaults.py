"""A default or preset that we changed is not the user's change."""

import dataclasses
import shutil
from dataclasses import dataclass
from pathlib import Path

import pytest
import yaml

from cluster.jobs.profiles import SlurmProfile
from cluster.jobs.record import Job
from cluster.jobs.training_work import TrainingWorkload
from cluster.jobs.workload import setting_overrides
from lightning_modules.tasks import task_named
from sweeps import resolve
from sweeps.resolve import Template, resolve_spec
from sweeps.running import check_folder
from sweeps.tasks import task_class
from tests.released.make_samples import SETTINGS, STEPS
from timbreworks.errors import InputError
from timbreworks.runs.folder import RunFolder
from timbreworks.settings import Schema, parse_words, setting

SAMPLES = Path(__file__).parents[1] / "released/samples-1"


@dataclass
class Old:
    lr: float = 0.1
    width: int = 8
    steps: int = setting(10, role="grows")
    devices: int = setting(1, role="placement")


@dataclass
class New(Old):
    lr: float = 0.2
    steps: int = setting(20, role="grows")
    fused: bool = setting(True, before=False)


@pytest.fixture
def versions(tmp_path):
    for version, width in (("old", 2), ("new", 3)):
        (tmp_path / version).mkdir()
        (tmp_path / version / "tiny.yaml").write_text(f"width: {width}")
        (tmp_path / version / "large.yaml").write_text("width: 64")
    return Schema(Old, tmp_path / "old"), Schema(New, tmp_path / "new"), RunFolder(tmp_path / "run")


def complete(run, schema, preset="tiny", files=None, **settings):
    config = run.continued("job", schema.resolve(preset, files, settings), schema)
    with run.claimed("job", config), run.running(config, "data"):
        return config


def test_the_same_command_continues_with_the_stored_settings(versions):
    old, new, run = versions
    complete(run, old, devices=2)
    for files in (None, run.config_file, None):
        assert complete(run, new, files=files, devices=1) == New(lr=0.1, width=2, steps=10, fused=False)
    assert complete(run, new, steps=15).steps == 15


@pytest.mark.parametrize(
    ("first", "then", "difference"),
    [
        ({}, {"lr": 0.2}, "lr: 0.1 -> 0.2"),
        ({"lr": 0.5}, {}, "lr: 0.5 -> 0.2"),
        ({}, {"fused": True}, "fused: False -> True"),
        ({}, {"preset": "large"}, "width: 2 -> 64"),
        ({}, {"preset": None}, "width: 2 -> 8"),
    ],
)
def test_the_users_own_change_is_refused_and_shown_alone(versions, first, then, difference):
    old, new, run = versions
    complete(run, old, **first)
    with pytest.raises(InputError, match=f"settings:\n  {difference}\nGive"):
        complete(run, new, **then)


def test_a_launched_job_spells_out_new_defaults_and_still_continues(versions):
    old, new, run = versions
    complete(run, old, None, **parse_words(setting_overrides(old.resolve("tiny"))))
    kept = New(lr=0.1, width=2, steps=10, fused=False)
    assert complete(run, new, None, **parse_words(setting_overrides(new.resolve("tiny")))) == kept
    assert complete(run, new) == kept


def test_only_a_stored_config_takes_the_value_from_before(versions, tmp_path):
    old, new, run = versions
    complete(run, old)
    assert not new.stored({"lr": 1}).fused and not new.resolve(config_file=run.config_file).fused
    assert new.resolve(config_file=shutil.copy(run.config_file, tmp_path / "mine.yaml")).fused


@pytest.fixture
def samples(tmp_path):
    return Path(shutil.copytree(SAMPLES, tmp_path / "samples"))


def change_preset(monkeypatch, schema, folder, changes):
    (folder / "tiny.yaml").write_text(yaml.safe_dump(schema.parse(schema.presets["tiny"]) | changes))
    monkeypatch.setitem(schema.presets, "tiny", folder / "tiny.yaml")


@pytest.mark.parametrize("kind", SETTINGS)
def test_a_released_run_outlives_a_change_of_its_preset(samples, monkeypatch, kind):
    run, schema = RunFolder(samples / "runs" / kind), task_named(kind).schema
    change_preset(monkeypatch, schema, samples, {"optim.lr": 0.123})
    settings = SETTINGS[kind] | {"trainer.max_steps": STEPS}

    def continued(preset, settings):
        config = run.continued(kind, schema.resolve(preset, None, settings), schema)
        run.check_settings(kind, config)
        return config

    assert continued("tiny", settings).optim == schema.stored(run.config_file).optim
    with pytest.raises(InputError, match="other settings"):
        continued("small", settings)
    with pytest.raises(InputError, match=r"trainer.keep_checkpoints: 1 -> 2"):
        continued("tiny", {key: value for key, value in settings.items() if "keep" not in key})


def test_a_queued_job_is_the_same_job_after_a_change_of_preset(tmp_path, monkeypatch):
    schema = task_named("classifier").schema

    def work(preset="tiny", **settings):
        config = schema.resolve(preset, None, settings)
        return TrainingWorkload("classifier", config, "data", RunFolder(tmp_path / "run"), SlurmProfile())

    queued = Job("slurm", "name", "run", "classifier", work().words(), work().identity())
    change_preset(monkeypatch, schema, tmp_path, {"optim.lr": 0.123})
    assert work().changes_from(queued) == []
    assert work(seed=1).changes_from(queued) == ["seed: 0 -> 1"]
    assert work("paper").changes_from(queued)


@pytest.mark.parametrize("is_released", [True, False])
def test_a_sweep_keeps_its_base_and_its_default_space(samples, monkeypatch, is_released):
    spec, run = samples / "sweep.yaml", RunFolder(samples / ("runs/sweep" if is_released else "new"))
    if not is_released:
        config = resolve_spec(spec, {"trials": 2})
        with run.claimed("sweep", config), run.running(config, "data"):
            pass
    change_preset(monkeypatch, task_class("transfer").job, samples, {"optim.steps": 77, "start": "noise"})
    (samples / "transfer.yaml").write_text("seed: {choice: [1, 2]}")
    monkeypatch.setattr(resolve, "_DEFAULT_SPACES", samples)

    def continued(**settings):
        check_folder(config := resolve_spec(spec, {"trials": 3} | settings, run=run), run)
        return config

    stored = resolve_spec(run.config_file)
    assert continued() == dataclasses.replace(stored, trials=3, pairs=continued().pairs)
    for change in ({"base.optim.steps": 77}, {"preset": "ulyanov"}, {"space": {"seed": {"choice": [1, 2]}}}):
        with pytest.raises(InputError, match=f"{next(iter(change))}: .* -> "):
            continued(**change)


def test_code_that_only_the_folder_names_is_not_inherited(samples):
    run = RunFolder(samples / "runs/sweep")
    run.update(origin={"preset": None, "keys": []})
    run.config_file.write_text(run.config_file.read_text().replace("name: shallow", "name: evil:Net"))
    assert resolve_spec(samples / "sweep.yaml", run=run).base.extractor.name != "evil:Net"


def test_a_study_may_change_but_another_study_is_refused(samples):
    run, spec = RunFolder(samples / "study"), samples / "sweep.yaml"

    def study(name, seeds):
        return resolve_spec(spec, run=run, template=Template(name, {"space": {"seed": {"grid": seeds}}}))

    with run.claimed("sweep", first := study("seeds", [1, 2])), run.running(first, "data"):
        pass
    assert study("seeds", [3, 4, 5]) == first
    with pytest.raises(InputError, match="space: "):
        check_folder(study("other", [3, 4]), run)


@pytest.mark.parametrize(
    ("words", "kept"),
    [
        ("transfer --preset ulyanov representation.n_fft=512", "representation.hop_samples"),
        ("transfer --preset huzaifah-wyse representation.frequency=mel", "representation.bands"),
        ("train classifier --preset paper model.spectrogram.frequency=mel", "model.spectrogram.bands"),
        ("train timbre --preset tiny model.n_fft=512", "model.hop_samples"),
    ],
)
def test_settings_that_suited_a_released_preset_are_still_taken(cli, words, kept):
    outcome = cli(*words.split(), "--print-config")
    assert outcome.code == 0 and f"do not suit {kept}=" in outcome.err, outcome.err
