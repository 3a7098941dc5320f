"""The system records' arithmetic, on a clock that the test moves."""

from types import SimpleNamespace

import pytest
import torch

from datamodules.loading.loader import BatchInfo, MicroBatch
from lightning_modules import monitor
from tests.stored_runs import running
from timbreworks.runs.system import sampled_rows, system_files
from timbreworks.runs.timeline import read_attempts


@pytest.fixture
def fit(tmp_path, monkeypatch):
    """Rank 3 of a job on a GPU. The process uses half a core."""
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(monitor, "time", SimpleNamespace(perf_counter=lambda: clock.now))
    monkeypatch.setattr(monitor, "_cpu_seconds", lambda: clock.now / 2)
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 2e9)
    monkeypatch.setattr(torch.cuda, "utilization", lambda device: 70 + device.index)
    strategy = SimpleNamespace(root_device=torch.device("cuda", 1))
    trainer = SimpleNamespace(global_step=0, global_rank=3, is_global_zero=False, strategy=strategy)
    module = SimpleNamespace(skipped_steps=0)
    with running(tmp_path) as run:
        callback = monitor.SystemMonitor(run)
        callback.on_train_start(trainer, module)

        def step(is_our_loader=True):
            """It waits 0.125 s for 8 clips, and works for 0.375 s."""
            info = BatchInfo(1, [MicroBatch(0, 8, 0, 32), MicroBatch(8, 1, 0, 3, is_padding=True)])
            info.requested_at, info.wait_seconds = clock.now, 0.125
            batch = {"info": info} if is_our_loader else (torch.zeros(8, 2), None)
            clock.now += 0.125
            callback.on_train_batch_start(trainer, module, batch, 0)
            clock.now += 0.375
            trainer.global_step += 1
            callback.on_train_batch_end(trainer, module, None, batch, 0)

        def rows():
            return sampled_rows(*system_files(run), at_most=1000)

        yield SimpleNamespace(**locals())


@pytest.mark.parametrize("is_our_loader", [True, False])
def test_a_row_has_the_ranks_own_rates_and_leaves_validation_out_of_them(fit, is_our_loader):
    fit.step(is_our_loader)
    fit.clock.now += 1
    fit.callback.on_validation_end(fit.trainer, fit.module)
    fit.step(is_our_loader)
    _, row = fit.rows()
    expected = {"rank": 3, "step": 2, "clips_per_second": 16, "data_wait_share": 0.25, "cpu_percent": 50}
    expected |= {"between_steps_share": 0.5, "gpu_percent": 71, "gpu_memory_mb": 2000}
    assert {name: row[name] for name in expected} == expected


def test_rows_thin_out_and_do_without_nvml(fit, monkeypatch):
    monkeypatch.setattr(torch.cuda, "utilization", lambda device: 1 / 0)
    for _ in range(2000):
        fit.step()
    rows = fit.rows()
    assert rows[1]["step"] == 4 and rows[-1]["step"] - rows[-2]["step"] == 20
    assert "gpu_percent" not in rows[-1] and rows[-1]["gpu_memory_mb"] == 2000


def test_a_failure_is_kept_with_its_rank_and_traceback_but_no_password(fit):
    try:
        raise OSError("Cannot read s3://me:hush@bucket/shard")
    except OSError as error:
        fit.callback.on_exception(fit.trainer, fit.module, error)
    (failure,) = read_attempts(fit.run, "failed")[0].failures
    assert failure.rank == 3 and "test_monitor.py" in failure.traceback and "hush" not in repr(failure)
