import json
import shutil
import subprocess
import sys

import pytest
import torch

import timbreworks
from cluster import train
from datamodules.loading.classifier import ClassifierDataModule
from lightning_modules.checkpoints import checkpoint_path, read_checkpoint, saved_steps
from lightning_modules.classifier.module import ClassifierModule
from lightning_modules.classifier.task import CLASSIFIER
from lightning_modules.config import OptimConfig
from lightning_modules.optimisers import learning_rate
from timbreworks import InputError, TimbreworksError
from timbreworks.audio.synthetic import INSTRUMENTS, random_melody
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.model_file import read_weights
from timbreworks.runs.timeline import read_attempts


@pytest.fixture
def fit(dataset, tmp_path):
    def run(name="run", data=dataset, preset="tiny", **settings):
        trainer = {"max_steps": 6, "checkpoint_every": 2, "validate_every": 3} | settings.pop("trainer", {})
        train("classifier", data, tmp_path / name, preset=preset, trainer=trainer, **settings)
        return RunFolder(tmp_path / name)

    return run


@pytest.fixture
def poison(monkeypatch):
    """Puts a NaN into the batches of the steps that are added to it."""
    steps, batch = set(), ClassifierDataModule.batch

    def poisoned(self, step, *place):
        found = batch(self, step, *place)
        if step in steps:
            found["wave"][0, 99] = torch.nan
        return found

    monkeypatch.setattr(ClassifierDataModule, "batch", poisoned)
    return steps


def test_the_model_learns_and_classifies_unseen_sounds(trained_run):
    classifier = timbreworks.load(trained_run)
    for instrument in INSTRUMENTS:
        assert next(iter(classifier.classify(random_melody(instrument, 9, seed=77)))) == instrument
    rows = list(RunFolder(trained_run).metrics.rows())
    assert [row["step"] for row in rows] == list(range(1, 101))
    assert all(row["clips_per_second"] > 0 and 0 < row["data_wait_share"] < 1 for row in rows)


def test_a_model_file_loads_alone_with_no_lightning(trained_run, tmp_path):
    shutil.copy(trained_run / "model.safetensors", tmp_path)
    script = (
        "import sys, timbreworks as t; print(t.load(sys.argv[1]).classes, 'lightning_fabric' in sys.modules)"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", script, tmp_path / "model.safetensors"], text=True
    )
    assert printed == "['bell', 'drum', 'flute', 'reed'] False\n"


@pytest.mark.parametrize(
    ("preset", "model"),
    [
        *((preset, {}) for preset in CLASSIFIER.presets),
        ("paper", {"network.orientation": "time"}),
        ("paper", {"network.orientation": "2d", "network.kernel": 4}),
        ("paper", {"spectrogram.frequency": "log"}),
    ],
)
def test_every_preset_is_built_stepped_and_exported(fit, pair, preset, model):
    run = fit(
        preset=preset,
        model=model | {"network.channels": 3},
        trainer={"max_steps": 1},
        **{"data.batch_size": 2},
    )
    assert sum(timbreworks.load(run.path).classify(pair[0]).values()) == pytest.approx(1)


def test_an_extended_run_equals_one_that_was_long_from_the_start(fit):
    fit("extended", trainer={"max_steps": 3})
    assert fit("extended").model_file.read_bytes() == fit("long").model_file.read_bytes()


def test_a_finished_run_is_left_alone(fit):
    before = fit().record_file.stat().st_mtime_ns
    assert fit().record_file.stat().st_mtime_ns == before


def test_a_run_that_died_before_its_export_only_exports(fit):
    run = fit()
    model, metrics = run.model_file.read_bytes(), run.metrics.path.read_bytes()
    run.model_file.unlink()
    assert (fit().model_file.read_bytes(), run.metrics.path.read_bytes()) == (model, metrics)


def test_a_damaged_checkpoint_gives_way_to_the_one_before(fit, caplog):
    run = fit()
    model = run.model_file.read_bytes()
    run.update(status="running")
    with checkpoint_path(run.checkpoints, 6).open("r+b") as file:
        file.seek(60_000)
        file.write(b"rot" * 40)
    assert fit().model_file.read_bytes() == model and "damaged" in caplog.text


def test_accumulation_gives_the_whole_batchs_update(fit):
    plain = {"model": {"seconds": 1.1, "network": {"name": "six_layer", "dropout": 0}}, "optim": {"lr": 1e-4}}
    whole, pieces = (fit(str(n), trainer={"accumulate": n, "max_steps": 2}, **plain) for n in (1, 3))
    torch.testing.assert_close(read_weights(pieces.path), read_weights(whole.path), atol=2e-6, rtol=0)


@pytest.mark.parametrize("accelerator", ["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
def test_fp16_scales_the_loss_clips_unscaled_gradients_and_resumes(fit, monkeypatch, accelerator):
    seen, clip = [], torch.nn.utils.clip_grads_with_norm_

    def watch(parameters, limit, norm):
        seen.append(float(norm))
        clip(parameters, limit, norm)

    def half(name, steps):
        trainer = {"precision": "fp16", "accelerator": accelerator, "max_steps": steps, "deterministic": True}
        small = {"data.batch_size": 4, "model.seconds": 0.25}
        return fit(name, trainer=trainer, optim={"clip_norm": 1}, **small)

    monkeypatch.setattr(torch.nn.utils, "clip_grads_with_norm_", watch)
    whole = half("whole", 6)
    half("resumed", 3)
    assert half("resumed", 6).model_file.read_bytes() == whole.model_file.read_bytes()
    scaler = read_checkpoint(checkpoint_path(whole.checkpoints, 6))["MixedPrecision"]
    assert scaler["scale"] >= 1024 and scaler["_growth_tracker"] > 0
    assert whole.record()["result"]["skipped_steps"] == 0

    assert {row["loss_scale"] for row in whole.metrics.rows()} == {1024}
    assert (whole.record()["device"][:3], whole.record()["precision"]) == (accelerator[:3], "fp16")
    assert len(seen) == 12 and all(0.01 < norm < 100 for norm in seen)


def test_a_bad_batch_is_skipped_counted_and_leaves_no_trace(fit, poison):
    poison.add(4)
    run = fit(trainer={"max_steps": 4})
    assert run.model_file.read_bytes() == fit("before", trainer={"max_steps": 3}).model_file.read_bytes()
    assert [(row["loss"] is None, row["skipped_steps"]) for row in run.metrics.rows()][2:] == [
        (False, 0),
        (True, 1),
    ]


def test_bad_batches_in_a_row_stop_the_run_and_name_their_files(fit, poison, tmp_path):
    poison.update(range(3, 99))
    with pytest.raises(TimbreworksError, match=r"5 steps in a row, at step 7.*flute/\d\d\.wav") as raised:
        fit(trainer={"max_steps": 20, "validate_every": 20})
    run = RunFolder(tmp_path / "run")
    assert (raised.value.exit_code, run.record()["status"], saved_steps(run.checkpoints)) == (
        1,
        "failed",
        [2],
    )
    _, saved, skipped, failed = read_attempts(run, "failed")[0].merged()
    assert (saved.steps, skipped.steps) == ((2,), (3, 4, 5, 6, 7))
    assert (failed.rank, failed.message) == (0, str(raised.value))


@pytest.mark.parametrize(("steps", "message"), [(3, "3 steps in a row"), (40, "11 steps in a row")])
def test_fp16_counts_each_overflow_and_fails_a_run_that_keeps_skipping(
    fit, monkeypatch, tmp_path, steps, message
):
    losses = ClassifierModule.compute_losses

    def with_bad_gradients(self, batch):
        metrics = losses(self, batch)
        metrics["loss"].register_hook(lambda gradient: gradient * torch.nan)
        return metrics

    monkeypatch.setattr(ClassifierModule, "compute_losses", with_bad_gradients)
    with pytest.raises(TimbreworksError, match=f"{message}.*trainer.loss_scale"):
        fit(
            trainer={"precision": "fp16", "max_steps": steps, "validate_every": 99},
            **{"data.batch_size": 2, "model.seconds": 0.25},
        )
    run = RunFolder(tmp_path / "run")
    rows = [(row["loss_scale"], row["skipped_steps"]) for row in run.metrics.rows()]
    assert rows[:2] == [(1024, 1), (512, 2)] and not run.model_file.exists()


def test_a_rate_that_blows_the_weights_up_fails_and_exports_nothing(fit, tmp_path):
    with pytest.raises(TimbreworksError, match=r"optim\.lr"):
        fit(optim={"lr": 1e25}, trainer={"max_steps": 4, "checkpoint_every": 1})
    assert not RunFolder(tmp_path / "run").model_file.exists()


@pytest.mark.parametrize("tidy", [True, False])
def test_silence_gives_a_finite_loss(fit, monkeypatch, tidy):
    monkeypatch.setattr(
        "datamodules.storage.dataset.Dataset.samples", lambda self, item: torch.zeros(item.frames).numpy()
    )
    rows = list(fit(model={"tidy": tidy}).metrics.rows())
    assert rows[-1]["skipped_steps"] == 0 and rows[-1]["val_loss"] > 0


def test_early_stopping_keeps_and_exports_the_best(fit, monkeypatch):
    losses = iter(torch.tensor([3.0, 1, 2, 2, 2, 0]))
    monkeypatch.setattr(ClassifierModule, "validation_metrics", lambda self, batch: {"loss": next(losses)})
    run = fit(trainer={"max_steps": 99, "patience": 3, "export": "best"})
    result = run.record()["result"]
    assert (result["step"], result["exported_step"], result["stopped_early"]) == (15, 6, True)
    assert saved_steps(run.checkpoints) == [6, 14, 15]
    monkeypatch.undo()
    assert run.model_file.read_bytes() == fit("six steps").model_file.read_bytes()


def test_validation_is_bounded_and_shows_progress_when_slow(fit, monkeypatch, caplog):
    monkeypatch.setattr("cluster.training.trainer._SILENT_VALIDATION_SECONDS", 0)
    monkeypatch.setattr(ClassifierDataModule, "validation_batch_size", 2)
    caplog.set_level("INFO", "timbreworks")
    run = fit(trainer={"max_steps": 1}, **{"data.max_validation_clips": 3})
    assert next(run.metrics.rows())["val_items"] == 3
    assert "Validating: 2/2" in caplog.text and "Device: cpu, in fp32" in caplog.text


def test_a_run_starts_from_anothers_weights(fit, trained_run, corpus, tmp_path):
    warm = {"trainer": {"init_from": trained_run, "max_steps": 1}, "optim": {"lr": 1e-9}}
    for name in ("bell", "drum"):
        shutil.copytree(corpus / name, tmp_path / "two" / name)
    theirs, same, fewer = map(
        read_weights, (trained_run, fit(**warm).path, fit("fewer", tmp_path / "two", **warm).path)
    )
    torch.testing.assert_close(same["network.head.1.weight"], theirs["network.head.1.weight"])
    torch.testing.assert_close(fewer["network.body.conv3.weight"], theirs["network.body.conv3.weight"])
    assert len(fewer["network.head.1.weight"]) == 2
    with pytest.raises(InputError, match="init_from"):
        fit("wider", model={"network.channels": 9}, **warm)


def test_the_rate_warms_up_and_decays():
    rates = [learning_rate(OptimConfig(lr=1, warmup_steps=2), step, 6) for step in range(1, 7)]
    assert rates == pytest.approx([0.5, 1, 1, 0.854, 0.5, 0.146], abs=1e-3)


def test_evaluate_counts_held_out_clips_or_all_of_other_data(cli, trained_run, corpus, tmp_path):
    run = shutil.copytree(trained_run, tmp_path / "run")
    report = cli("evaluate", run, "--json").json
    assert (report["accuracy"], report["items"], report["split"]) == (1, 4, "test")
    assert (run / "media/confusion.png").read_bytes().startswith(b"\x89PNG")
    assert len(json.loads((run / "media/test-confusion.json").read_text())["clips"]) == 4
    assert cli("evaluate", run, "--data", corpus, "--json").json == report

    shutil.copytree(corpus / "bell", tmp_path / "other/bell")
    shutil.copytree(corpus / "bell", tmp_path / "other/reed")
    outcome = cli("evaluate", run, "--data", tmp_path / "other", "--json")
    report = outcome.json
    assert "16 of these 20 clips seem to be training clips" in outcome.err
    assert (report["accuracy"], report["items"]) == (0.5, 20)
    assert report["per_class"]["bell"] == {"items": 10, "precision": 0.5, "recall": 1, "f1": 0.6667}


def test_one_command_runs_every_fold(cli, corpus, tmp_path):
    rows = [f"{path},${path.parent.name}$,{1 + int(path.stem) % 3}" for path in corpus.glob("*/*.wav")]
    (tmp_path / "folds.csv").write_text("\n".join(["path,label,fold", *rows]))
    command = (
        "train",
        "classifier",
        "--data",
        tmp_path / "folds.csv",
        "--run-dir",
        tmp_path / "cv",
        "--all-folds",
    )
    report = cli(*command, "--preset", "tiny", "trainer.max_steps=3", "--json").json
    assert [(row["fold"], row["items"]) for row in report["folds"]] == [(1, 16), (2, 12), (3, 12)]
    assert report["accuracy"] == pytest.approx(sum(row["accuracy"] for row in report["folds"]) / 3, abs=1e-4)
    assert json.loads((tmp_path / "cv/fold-2/run.json").read_text())["status"] == "finished"
    assert (
        cli("evaluate", tmp_path / "cv/fold-2", "--json").json["accuracy"] == report["folds"][1]["accuracy"]
    )
