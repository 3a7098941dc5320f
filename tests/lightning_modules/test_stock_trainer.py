"""The modules as a Lightning user meets them."""

import csv
import os
import signal
import subprocess
import sys

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping, LambdaCallback, ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger, TensorBoardLogger
from torch.utils.data import DataLoader

import lightning_modules
import timbreworks
from cluster import train
from lightning_modules import ClassifierModule, ExactResume, Preemption, RunFolderLogger
from tests.processes import free_ports
from tests.runs import assert_same_weights_to_rounding, untimed
from timbreworks.errors import InputError, Stopped
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.model_file import read_weights
from timbreworks.runs.summary import summarise
from timbreworks.runs.system import sampled_rows, system_files
from timbreworks.runs.timeline import read_attempts

pytestmark = pytest.mark.filterwarnings("ignore:.*(num_workers|logging interval|LeafSpec)")
SETTINGS = {
    "classifier": {},
    "timbre": {"data.family": "reed"},
    "translator": {"data.domains": "flute,reed", "validate_pitch": False},
}


def build(kind, source, **settings):
    return lightning_modules.build(kind, source, preset="tiny", **SETTINGS[kind] | settings)


def stock(**options):
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
    return pl.Trainer(**quiet | {"logger": False, "enable_checkpointing": "callbacks" in options} | options)


@pytest.mark.parametrize("kind", SETTINGS)
def test_a_stock_trainer_fits_validates_tests_predicts_and_reloads(kind, corpus, tmp_path):
    module, data = build(kind, corpus)
    best, table = ModelCheckpoint(tmp_path / "saved", monitor="val_loss"), CSVLogger(tmp_path)
    trainer = stock(
        max_epochs=2,
        limit_train_batches=2,
        limit_val_batches=2,
        limit_predict_batches=1,
        log_every_n_steps=1,
        gradient_clip_val=1.0,
        callbacks=[best, EarlyStopping("val_loss")],
        logger=[table, TensorBoardLogger(tmp_path / "board")],
    )
    trainer.fit(module, datamodule=data)
    assert isinstance(data.train_dataloader(), DataLoader) and len(data.train_dataloader()) > 1
    assert trainer.global_step == 4 and list((tmp_path / "board").rglob("events.*"))
    with open(f"{table.log_dir}/metrics.csv") as file:  # noqa: PTH123
        rows = list(csv.DictReader(file))
    assert [sum(bool(row[name]) for row in rows) for name in ("loss", "val_loss")] == [4, 2]

    again = type(module).load_from_checkpoint(best.best_model_path, weights_only=True)
    assert trainer.validate(again, data, verbose=False)[0]["val_loss"] == best.best_model_score
    assert trainer.test(again, data, verbose=False)[0]["test_loss"] > 0
    assert torch.isfinite(trainer.predict(again, data)[0][0]).all()
    again.save(tmp_path / "run")
    torch.testing.assert_close(
        timbreworks.load(tmp_path / "run").model.state_dict(), again.model.state_dict()
    )


def test_the_commands_take_a_saved_module(cli, corpus, pair, tmp_path):
    module, data = lightning_modules.build("classifier", corpus, preset="small", model={"seconds": 0.5})
    stock(max_steps=1).fit(module, data)
    module.save(tmp_path)
    assert cli("evaluate", tmp_path, "--json").json["items"] == 4
    assert cli("classify", tmp_path, pair[0]).code == 0
    (run,) = cli("runs", "list", tmp_path, "--json").json["runs"]
    assert (run["status"], run["done"], run["total"]) == ("finished", 1, 1)


@pytest.mark.parametrize(
    "length, total", [({"max_epochs": 3}, 6), ({"max_steps": 5}, 5), ({"max_epochs": -1}, None)]
)
def test_a_runs_progress_is_out_of_the_trainers_steps_and_not_the_presets(dataset, tmp_path, length, total):
    seen = []

    def look(trainer, *_):
        if trainer.global_step == 4:
            seen.append(summarise(RunFolder(tmp_path)))
            trainer.should_stop = total is None

    trainer = stock(
        **length,
        limit_train_batches=2,
        limit_val_batches=0,
        log_every_n_steps=1,
        logger=RunFolderLogger(tmp_path),
        callbacks=[LambdaCallback(on_train_batch_start=look)],
        enable_checkpointing=False,
    )
    trainer.fit(*build("classifier", dataset))
    (running,), finished = seen, summarise(RunFolder(tmp_path))
    assert (running.total, running.seconds_left is None, running.problem) == (total, total is None, None)
    assert (finished.done, finished.total) == (trainer.global_step, total)


@pytest.mark.parametrize("kind", ["classifier", "translator"])
def test_a_stock_trainer_takes_the_very_steps_of_our_own(kind, dataset, tmp_path):
    same = {"optim.schedule": "cosine", "optim.warmup_steps": 1, "trainer.max_steps": 5}
    module, data = build(kind, dataset, **same)
    stock(max_steps=5, limit_train_batches=2).fit(module, data)
    train(kind, dataset, tmp_path, preset="tiny", **SETTINGS[kind] | same)
    torch.testing.assert_close(module.model.state_dict(), read_weights(tmp_path), atol=0, rtol=0)


@pytest.mark.parametrize("step", [3, 4])  # within an epoch, and at the validation that ends one
def test_our_logger_and_callbacks_make_a_users_trainer_resume_exactly(dataset, tmp_path, step):
    def fit(name, stop_at=None):
        def preempt(trainer, *_):
            if trainer.global_step + 1 == stop_at:
                os.kill(os.getpid(), signal.SIGUSR1)

        module, data = build("classifier", dataset)
        resume = ExactResume(tmp_path / name)
        callbacks = [LambdaCallback(on_train_batch_start=preempt), resume, Preemption()]
        trainer = stock(
            max_epochs=4, log_every_n_steps=1, callbacks=callbacks, logger=RunFolderLogger(tmp_path / name)
        )
        trainer.fit(module, data, ckpt_path=resume.latest())
        return RunFolder(tmp_path / name)

    with pytest.raises(Stopped, match=f"SIGUSR1 at step {step} of 8"):
        fit("resumed", step)
    assert RunFolder(tmp_path / "resumed").record()["status"] == "stopped"
    resumed, unbroken = fit("resumed"), fit("unbroken")
    assert resumed.model_file.read_bytes() == unbroken.model_file.read_bytes()
    assert untimed(resumed) == untimed(unbroken) and len(untimed(resumed)) == 8
    assert resumed.record()["status"] == "finished" and signal.getsignal(signal.SIGUSR1) == signal.SIG_DFL
    first, second = read_attempts(resumed, "finished")
    assert [event.kind for event in first.merged()] == ["start", "checkpoint", "preemption"]
    assert (first.merged()[1].steps[-1], second.ending.kind) == (step, "finish")
    rows = sampled_rows(*system_files(resumed), at_most=1000)
    assert [row["step"] for row in rows if "memory_mb" not in row] == [0, step] and rows[-1]["step"] == 8
    assert rows[-1]["memory_mb"] > 50 and any(row.get("clips_per_second") for row in rows)
    with pytest.raises(InputError, match="ckpt_path"):
        stock(max_steps=1, logger=RunFolderLogger(resumed.path)).fit(*build("classifier", dataset))


def test_a_subclass_changes_the_loss_the_optimiser_and_the_loader(dataset, tmp_path):
    class Penalised(ClassifierModule):
        def training_step(self, batch, batch_idx):
            penalty = self.model.network.head[1].weight.square().sum()
            self.log("penalty", penalty)
            return super().training_step(batch, batch_idx) + 10 * penalty

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.02)

    module, data = build("classifier", dataset, module=Penalised)
    before = float(module.model.network.head[1].weight.detach().square().sum())
    examples = [{"wave": wave, "target": 1} for wave in data.batch(1)["wave"]]
    logger, saver = RunFolderLogger(tmp_path / "run"), ModelCheckpoint(tmp_path / "saved", save_last=True)
    trainer = stock(max_epochs=2, accumulate_grad_batches=2, logger=logger, callbacks=[saver])
    trainer.fit(module, DataLoader(examples, batch_size=4))
    assert trainer.global_step == 4 and trainer.callback_metrics["lr"] == 0.02
    assert trainer.callback_metrics["penalty"] < before / 5
    assert read_attempts(logger.run, "finished")[0].merged()[1].steps == (2, 4)
    assert any(row.get("clips_per_second") for row in sampled_rows(*system_files(logger.run), at_most=1000))


DDP_SCRIPT = """
import sys, lightning_modules, pytorch_lightning as pl
from pytorch_lightning.loggers import WandbLogger
for kind, settings in {settings}.items():
    module, data = lightning_modules.build(kind, sys.argv[1], preset="tiny", **settings)
    logger = kind == "timbre" and WandbLogger(save_dir=sys.argv[2], offline=True)
    trainer = pl.Trainer(accelerator="cpu", devices=2, strategy="ddp", max_epochs=2, limit_train_batches=2,
                         logger=logger, enable_checkpointing=False, enable_progress_bar=False)
    trainer.fit(module, datamodule=data)
    module.save(f"{{sys.argv[2]}}/{{kind}}")
    print("val_loss", kind, float(trainer.callback_metrics["val_loss"]), flush=True)
"""


def test_stock_ddp_equals_one_device(dataset, tmp_path):
    (tmp_path / "fit.py").write_text(DDP_SCRIPT.format(settings=SETTINGS))
    quiet = {"WANDB_MODE": "offline", "WANDB_ERROR_REPORTING": "false", "GLOO_SOCKET_IFNAME": "lo"}
    command = [sys.executable, tmp_path / "fit.py", dataset, tmp_path]
    done = subprocess.run(command, env=os.environ | quiet, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stderr
    assert list(tmp_path.glob("wandb/offline-run-*/*.wandb"))
    for kind in SETTINGS:
        module, data = build(kind, dataset)
        trainer = stock(max_epochs=2, limit_train_batches=2)
        trainer.fit(module, data)
        assert_same_weights_to_rounding(read_weights(tmp_path / kind), module.model.state_dict())
        losses = [float(line.split()[2]) for line in done.stdout.splitlines() if f"val_loss {kind}" in line]
        assert losses == pytest.approx([float(trainer.callback_metrics["val_loss"])] * 2, rel=1e-3)


def test_ranks_that_have_no_rows_change_nothing(dataset, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    monkeypatch.setenv("MASTER_PORT", str(free_ports(1)[0]))  # or Lightning would set it for good
    weights = []
    for options in ({}, {"strategy": "ddp_fork", "devices": 3}):
        module, data = build("classifier", dataset, data={"batch_size": 2})
        stock(max_steps=3, limit_val_batches=0, **options).fit(module, data)
        weights.append(module.model.state_dict())
    assert_same_weights_to_rounding(*weights)


def test_the_command_line_takes_callbacks_loggers_and_a_profiler(cli, dataset, tmp_path):
    command = ("train", "classifier", "--data", dataset, "--run-dir", tmp_path, "--preset", "tiny")
    stopping = "{class_path: EarlyStopping, init_args: {monitor: val_loss, patience: 1, min_delta: 1e2}}"
    assert cli(*command, "trainer.callbacks=[EarlyStoping]").is_refusal("Did you mean 'EarlyStopping'")
    assert cli(*command, "trainer.callbacks=[EarlyStopping]").is_refusal("monitor", "init_args")
    assert cli(*command, "trainer.loggers=[pathlib:Path]").is_refusal("must be a subclass")
    words = (
        f"trainer.callbacks=[{stopping}, pytorch_lightning.callbacks.LearningRateMonitor]",
        "trainer.loggers=[{class_path: CSVLogger, init_args: {name: '010'}}]",
        "trainer.profiler=simple",
        "trainer.validate_every=2",
    )
    report = cli(*command, *words, "--json").json
    assert (report["step"], report["stopped_early"]) == (4, True)
    rows = untimed(RunFolder(tmp_path))
    assert [row["lr-AdamW"] for row in rows] == [row["lr"] for row in rows] and len(rows) == 4
    assert "val_loss" in (tmp_path / "010/version_0/metrics.csv").read_text()
    assert "training_step" in (tmp_path / "profile/fit-profile.txt").read_text()
