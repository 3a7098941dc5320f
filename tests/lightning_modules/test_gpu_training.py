"""Training on CUDA: fp16, two ranks, resuming across devices, and budgets for a step's operations."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import pytorch_lightning as pl
import torch

import lightning_modules
from cluster import train
from lightning_modules.distributed import GradientAverager
from lightning_modules.translator.task import TRANSLATOR
from tests.cuda_stand_in import IS_ACTIVE, Counts, counted
from tests.processes import free_ports
from tests.runs import assert_same_to_rounding, untimed
from tests.step_trace import StepTrace
from timbreworks.models.wavenet import TranslatorNetwork
from timbreworks.runs.folder import RunFolder

pytestmark = pytest.mark.gpu
OWN = {
    "classifier": {"model.seconds": 0.25, "data.batch_size": 4},
    "timbre": {"data.family": "reed", "optim.name": "adadelta", "optim.lr": 0.1},
    "translator": {"data.domains": "flute,reed", "validate_pitch": False, "data.max_validation_clips": 1},
}
# At the paper's depth, which sets the number of launches.
NARROW_PAPER = {
    "model.encoder.channels": 2,
    "model.decoder.channels": 2,
    "data.seconds": 0.3,
    "data.batch_size": 1,
    "data.domains": "flute,reed",
}
LAUNCHES = {"classifier": 160, "timbre": 800, "translator": 1350}


def fit(kind, dataset, folder, **settings):
    shared = {"trainer.max_steps": 4, "trainer.accelerator": "cuda", "data.workers": 0}
    train(kind, dataset, folder, preset="tiny", **shared | OWN[kind] | settings)
    return RunFolder(folder)


def counting(file):
    """Settings under which a steady step's trace is written to the file."""
    callback = {"class_path": "tests.step_trace:StepTrace", "init_args": {"file": str(file)}}
    return {"trainer.callbacks": [callback]} if IS_ACTIVE else {}


def traced(file):
    if not IS_ACTIVE:
        pytest.skip("only the stand-in counts operations")
    return Counts([tuple(entry) for entry in json.loads(file.read_text())])


@pytest.mark.parametrize("kind", OWN)
def test_fp16_drops_no_update_and_waits_for_the_device_once_a_step(kind, dataset, tmp_path):
    run = fit(kind, dataset, tmp_path / "run", **{"data.workers": None} | counting(tmp_path / "trace"))
    assert (run.record()["device"][:6], run.record()["precision"]) == ("cuda (", "fp16")
    rows = untimed(run)
    assert rows[-1]["skipped_steps"] == 0 and rows[-1]["loss_scale"] >= 64 and rows[-1]["val_loss"] > 0
    counts = traced(tmp_path / "trace")
    assert counts.synchronisations == 1 and counts.launches <= LAUNCHES[kind], counts


@pytest.mark.parametrize("kind", OWN)
def test_a_run_moves_between_the_cpu_and_a_gpu(kind, dataset, tmp_path):
    for accelerator, steps in (("cpu", 1), ("cuda", 3), ("cpu", 4)):
        same = {"trainer.precision": "fp32", "trainer.max_steps": steps}
        same |= {"model.network.dropout": 0} if kind == "classifier" else {}  # each device has its own draws
        moved = fit(kind, dataset, tmp_path / "moved", **same | {"trainer.accelerator": accelerator})
    unmoved = fit(kind, dataset, tmp_path / "unmoved", **same | {"trainer.accelerator": "cpu"})
    assert [row["loss"] for row in untimed(moved)] == pytest.approx(
        [row["loss"] for row in untimed(unmoved)], rel=2e-3
    )


RANKS = """
import json, sys, torch.distributed as dist
from cluster import train
dist.destroy_process_group, init = lambda: None, dist.init_process_group
dist.init_process_group = lambda *args, **kwargs: dist.is_initialized() or init(*args, **kwargs)
for kind, folder, settings in json.loads(sys.argv[2]):
    train(kind, sys.argv[1], folder, preset="tiny", **settings)
"""


@pytest.fixture(scope="module")
def two_ranks(dataset, tmp_path_factory):
    """One start of torchrun serves all the runs, in one process group."""
    if torch.cuda.device_count() < 2:
        pytest.skip("needs two CUDA devices")
    folder, shared = tmp_path_factory.mktemp("ranks"), {"trainer.max_steps": 4, "data.workers": 0}
    jobs = [
        (kind, str(folder / kind), shared | OWN[kind] | counting(folder / f"{kind}.trace")) for kind in OWN
    ]
    jobs.append(
        (
            "classifier",
            str(folder / "fp32"),
            shared | OWN["classifier"] | {"trainer.precision": "fp32", "data.batch_size": 5},
        )
    )
    (folder / "ranks.py").write_text(RANKS)
    torchrun = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
    ]
    command = [*torchrun, f"--master-port={free_ports(1)[0]}", folder / "ranks.py", dataset, json.dumps(jobs)]
    path = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(Path(__file__).parents[2])]))
    done = subprocess.run(command, env=os.environ | {"PYTHONPATH": path}, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return folder


@pytest.mark.parametrize(("kind", "collectives"), [("classifier", 12), ("timbre", 3), ("translator", 3)])
def test_two_ranks_train_in_fp16_and_wait_for_the_device_once_a_step(two_ranks, kind, collectives):
    run = RunFolder(two_ranks / kind)
    assert (run.record()["world_size"], run.record()["precision"]) == (2, "fp16")
    assert untimed(run)[-1]["skipped_steps"] == 0 and untimed(run)[-1]["val_loss"] > 0
    counts = traced(two_ranks / f"{kind}.trace")
    assert counts.synchronisations == 1 and counts.collectives <= collectives, counts
    assert counts.launches <= LAUNCHES[kind] + 80, counts


def test_two_ranks_with_uneven_rows_equal_one(two_ranks, dataset, tmp_path):
    alone = fit("classifier", dataset, tmp_path, **{"trainer.precision": "fp32", "data.batch_size": 5})
    assert_same_to_rounding(RunFolder(two_ranks / "fp32"), alone)


@pytest.mark.parametrize(("recompute", "launches"), [(None, 1650), (True, 2050)])
def test_a_step_of_the_paper_translator_keeps_to_its_budget(dataset, tmp_path, recompute, launches):
    brief = {"data.validation_share": 0, "data.workers": 0, "recompute": recompute}
    module, data = lightning_modules.build("translator", dataset, preset="paper", **NARROW_PAPER | brief)
    options = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trace = StepTrace(str(tmp_path / "trace"))
    pl.Trainer(
        max_steps=4, limit_val_batches=0, devices=1, precision="16-mixed", callbacks=trace, **options
    ).fit(module, data)
    counts = traced(tmp_path / "trace")
    assert counts.launches <= launches and counts.fills <= 20 and counts.synchronisations == 1, counts
    assert module.skipped_steps == 0


@pytest.fixture
def lone_rank(tmp_path):
    torch.distributed.init_process_group(
        "nccl", store=torch.distributed.FileStore(str(tmp_path / "store"), 1), rank=0, world_size=1
    )
    yield
    torch.distributed.destroy_process_group()


def test_the_translators_gradients_are_sent_while_the_backward_pass_runs(lone_rank):
    model = TranslatorNetwork(TRANSLATOR.resolve("paper").model, 2).cuda()
    loss = model(torch.zeros(1, 800, dtype=torch.long, device="cuda"), 1).mean()
    with counted() as counts, GradientAverager(model.parameters()):
        loss.backward()
    first = [kind for kind, _ in counts.trace].index("collective")
    assert counts.trace[first:].count(("kernel", "convolution_backward")) >= 30  # all the encoder's
    assert all(parameter.grad is None for parameter in model.decoder(0).parameters())


def test_deterministic_mode_is_a_setting(dataset, tmp_path, monkeypatch):
    seen, losses = [], lightning_modules.ClassifierModule.compute_losses

    def watched(self, batch):
        seen.append((torch.are_deterministic_algorithms_enabled(), torch.backends.cudnn.benchmark))
        return losses(self, batch)

    monkeypatch.setattr(lightning_modules.ClassifierModule, "compute_losses", watched)
    fit("classifier", dataset, tmp_path / "fast", **{"trainer.max_steps": 1})
    fit("classifier", dataset, tmp_path / "exact", **{"trainer.max_steps": 1, "trainer.deterministic": True})
    assert seen == [(False, True), (True, False)] and not torch.are_deterministic_algorithms_enabled()
