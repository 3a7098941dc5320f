import json

import pytest
import torch
from torch.profiler import profile
from torch.utils.flop_counter import FlopCounterMode

from benchmarks import gpu
from cluster.planning.counting import count_pass
from cluster.planning.devices import default_report
from datamodules.storage.dataset import Dataset
from lightning_modules.tasks import task_named
from timbreworks.audio.synthetic import INSTRUMENTS


def real_peak_bytes(work):
    with profile(profile_memory=True) as profiler:
        work()
    events = [e for e in profiler.profiler.kineto_results.events() if e.name() == "[memory]"]
    return int(torch.tensor([e.nbytes() for e in sorted(events, key=lambda e: e.start_ns())]).cumsum(0).max())


@pytest.mark.parametrize("kind", ["classifier", "timbre", "translator"])
def test_the_counts_are_those_of_a_real_pass(dataset, kind):
    task = task_named(kind)
    config = task.schema.resolve("tiny")
    module, data = task.build(config, Dataset(str(dataset)), True)
    tensors = data.batch(1)
    counted = count_pass(module, tensors, config.data.batch_size, 1, half=False)

    def work():
        with torch.backends.mkldnn.flags(enabled=kind != "timbre", allow_tf32=None):
            module.compute_losses(dict(tensors))["loss"].sum().backward()

    assert counted.peak_bytes == pytest.approx(real_peak_bytes(work), rel=0.3)
    assert counted.gradient_bytes == sum(p.grad.nbytes for p in module.parameters() if p.grad is not None)
    with FlopCounterMode(display=False) as counter:
        work()
    assert sum(operation.flops for operation in counted.operations) == pytest.approx(
        counter.get_total_flops(), rel=0.02
    )


def test_a_batch_that_does_not_fit_gets_a_suggestion_that_does(cli):
    words = ("plan", "classifier", "--classes", 2, "--json", "trainer.devices=2", "data.batch_size=60001")
    report = cli(*words).json
    assert not report["fits"] and report["suggestion"]["trainer.accumulate"] > 1
    suggested = cli(*words, *(f"{key}={value}" for key, value in report["suggestion"].items())).json
    assert suggested["fits"] and suggested["memory_gb"] > 0.4 * suggested["device_memory_gb"]


def test_gradients_cross_the_network_only_between_nodes(cli, tmp_path):
    (tmp_path / "profile.yaml").write_text("partition: gpu\nnodes: 2\ngpus: 2")
    words = ("plan", "classifier", "--classes", 2, "--network-gbit", 1)
    within = cli(*words, "trainer.devices=4", "--json").json
    between = cli(*words, "--profile", tmp_path / "profile.yaml", "--json").json
    assert between["traffic_mb_per_step"] == within["traffic_mb_per_step"] > 0
    assert between["traffic_seconds"] == pytest.approx(8e-3 * between["traffic_mb_per_step"])
    assert between["step_seconds"] > within["step_seconds"]
    assert cli(*words).out.startswith("Estimates")


@pytest.mark.gpu
def test_a_plan_takes_its_figures_from_the_gpu_check(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("TIMBREWORKS_CACHE", str(tmp_path))
    monkeypatch.setattr(gpu, "_KINDS", ["classifier"])
    gpu.main(["--tiny", "--output", str(default_report()), "--skip", "nccl", "transfer", "ray", "tests"])
    report = json.loads(default_report().read_text())
    measured = report["training"]["classifier"]
    assert report["failures"] == {} and report["generation"]["cuda_samples_per_second"] > 0
    words = ("plan", "classifier", "--preset", "tiny", "--classes", len(INSTRUMENTS), "--json")
    planned, assumed = cli(*words).json, cli(*words, "--device", "v100").json
    assert (planned["device"], assumed["report"]) == (torch.cuda.get_device_name(), None)
    assert planned["step_seconds"] == pytest.approx(measured["step_seconds"], rel=0.01)
    assert planned["memory_gb"] == pytest.approx(measured["memory_gb"], rel=0.01)


@pytest.mark.parametrize("text", ["", "[]", '{"format_version": 1}', '{"format_version": 1, "device": {}}'])
def test_a_damaged_report_is_named(cli, tmp_path, text):
    (tmp_path / "report.json").write_text(text)
    assert cli("plan", "classifier", "--report", tmp_path / "report.json").is_refusal("report.json")


@pytest.mark.parametrize(
    ("words", "said"), [((), "classifier"), (("timber",), "timbre"), (("timbre", "--device", "a100"), "v100")]
)
def test_mistakes_are_named(cli, words, said):
    assert cli("plan", *words).is_refusal(said)
