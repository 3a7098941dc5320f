"""Checks this machine's GPUs, and writes the report from which `plan` takes their speed and memory."""

import argparse
import functools
import logging.handlers
import subprocess
import sys
import tempfile
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

import sweeps
import timbreworks
from benchmarks.measuring import median_seconds, print_table
from benchmarks.plan_accuracy import step_seconds
from cluster import train
from cluster.planning.devices import REPORT_VERSION, default_report, measured_device
from cluster.planning.estimates import plan
from lightning_modules.tasks import task_named
from timbreworks.audio.synthetic import INSTRUMENTS, random_melody, write_corpus
from timbreworks.audio.write import write_clip
from timbreworks.errors import describe
from timbreworks.files import write_json
from timbreworks.generation.sampling import SamplingConfig, generate_each
from timbreworks.hardware import gpu_fault
from timbreworks.models.wavenet import Decoder
from timbreworks.progress import log
from timbreworks.runs.folder import RunFolder

Figures = dict[str, Any]
_KINDS = ("classifier", "timbre", "translator")


class Checks:
    """Each public method is one check. It returns its figures, or raises."""

    def __init__(self, scratch: Path, is_tiny: bool, report: Figures) -> None:
        self._scratch, self._is_tiny, self._report = scratch, is_tiny, report
        self._preset = "tiny" if is_tiny else "paper"
        self._corpus = write_corpus(scratch / "corpus", 10)
        self._pair = scratch / "content.wav", scratch / "style.wav"
        for seed, (path, instrument) in enumerate(zip(self._pair, ("flute", "reed"), strict=True)):
            write_clip(path, random_melody(instrument, 4 if is_tiny else 12, seed=seed))

    def device(self) -> Figures:
        side = 128 if self._is_tiny else 4096
        square, one = torch.randn(side, side, device="cuda"), torch.ones(1, device="cuda")
        half = square.half()
        rates = {
            "flops": 2 * side**3 / _device_seconds(lambda: square @ square),
            "half_flops": 2 * side**3 / _device_seconds(lambda: half @ half),
            "bytes_per_second": 2 * square.nbytes / _device_seconds(square.neg_),
            "launch_seconds": _device_seconds(one.neg_, repeats=1000),
        }
        free, total = torch.cuda.mem_get_info()
        memory = {"memory_bytes": total, "idle_bytes": total - free - torch.cuda.memory_reserved()}
        return {"name": torch.cuda.get_device_name()} | memory | rates

    def training(self) -> Figures:
        """fp16 on one GPU, beside what `plan` makes of the rates alone."""
        device, found = measured_device(self._report), {}
        for kind in _KINDS:
            torch.cuda.empty_cache()
            torch.cuda.reset_peak_memory_stats()
            config, seconds = self._train(kind, devices=1)
            memory_gb = (torch.cuda.max_memory_reserved() + device.idle_bytes) / 1e9
            planned = plan(kind, config, device, len(INSTRUMENTS), network_gbit=25)
            found[kind] = {
                "step_seconds": seconds,
                "memory_gb": memory_gb,
                "planned_step_seconds": planned["step_seconds"],
                "planned_memory_gb": planned["memory_gb"],
                "planned_activations_gb": planned["memory_parts_gb"]["activations"],
            }
        return found

    def nccl(self) -> Figures:
        """fp16 on all the GPUs."""
        if (devices := torch.cuda.device_count()) < 2:
            return {"skipped": "It takes two GPUs."}
        torch.cuda.empty_cache()
        return {kind: {"devices": devices, "step_seconds": self._train(kind, devices)[1]} for kind in _KINDS}

    def generation(self) -> Figures:
        """Through a CUDA graph: a fall back to the eager path fails the check."""
        decoder = Decoder(model := task_named("translator").schema.resolve(self._preset).model)
        latents = np.zeros((64, 1 if self._is_tiny else 12, model.latents), np.float32)
        log.addHandler(warned := logging.handlers.BufferingHandler(100))
        try:
            found = {}
            for device in ("cpu", "cuda"):
                job = functools.partial(generate_each, decoder.to(device), latents, SamplingConfig(), "int16")
                samples = latents[..., 0].size * model.frame_samples
                found[f"{device}_samples_per_second"] = samples / median_seconds(job, rounds=1)[0]
        finally:
            log.removeHandler(warned)
        if faults := [record.getMessage() for record in warned.buffer if record.levelno >= logging.WARNING]:
            raise RuntimeError(faults[0])
        return found

    def transfer(self) -> Figures:
        job = functools.partial(timbreworks.transfer, *self._pair, preset="tiny" if self._is_tiny else None)
        cpu, gpu = median_seconds(lambda: job(device="cpu"), lambda: job(device="cuda"), rounds=1)
        return {"cpu_seconds": cpu, "cuda_seconds": gpu}

    def ray(self) -> Figures:
        """Trials that each have half a GPU."""
        torch.cuda.empty_cache()
        spec = {"pairs": [dict(zip(("content", "style"), self._pair, strict=True))], "preset": "tiny"}
        began = time.perf_counter()
        result = sweeps.sweep(spec, self._scratch / "sweep", trials=2, resources={"gpus": 0.5})
        if result["failed"]:
            raise RuntimeError(f"{result['failed']} trials failed.")
        return {"trials": result["trials"], "seconds": time.perf_counter() - began}

    def tests(self) -> Figures:
        torch.cuda.empty_cache()
        done = subprocess.run(
            [sys.executable, "-m", "pytest", "-q", "-m", "gpu"], stdout=subprocess.PIPE, text=True
        )
        print(done.stdout)
        summary = done.stdout.strip().rpartition("\n")[2]
        if done.returncode:
            raise RuntimeError(summary)
        return {"summary": summary}

    def _train(self, kind: str, devices: int) -> tuple[Any, float]:
        run = RunFolder(self._scratch / f"{kind}-{devices}")
        trainer = {"max_steps": 4 if self._is_tiny else 12, "accelerator": "cuda", "precision": "fp16"}
        train(kind, self._corpus, run.path, preset=self._preset, trainer=trainer | {"devices": devices})
        config = task_named(kind).schema.stored(run.config_file)
        return config, step_seconds(run.path, config.data.batch_size)


def _device_seconds(operation: Callable[[], object], repeats: int = 20) -> float:
    def run() -> None:
        for _ in range(repeats):
            operation()
        torch.cuda.synchronize()

    return median_seconds(run, rounds=3)[0] / repeats


def _rows(name: str, figures: Figures) -> list[list[str]]:
    rows = []
    for key, value in figures.items():
        shown = f"{value:.3g}" if isinstance(value, float) else str(value)
        rows += _rows(f"{name}: {key}", value) if isinstance(value, dict) else [[name, key, shown]]
    return rows


def main(arguments: list[str] | None = None) -> None:
    names = [name for name in vars(Checks) if not name.startswith("_")]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, help="by default, where `plan` looks for it")
    parser.add_argument("--skip", nargs="+", choices=names[1:], default=[])
    parser.add_argument(
        "--tiny", action="store_true", help="try this script itself, at a size that says nothing"
    )
    options = parser.parse_args(arguments)
    if options.tiny and not options.output:
        parser.error("--tiny needs --output, or `plan` would use its figures")
    if fault := gpu_fault():
        sys.exit(f"There is no usable GPU here: {fault}.")
    output, failures = options.output or default_report(), {}
    report: Figures = {"format_version": REPORT_VERSION, "torch": torch.__version__, "failures": failures}
    with tempfile.TemporaryDirectory() as scratch:
        checks = Checks(Path(scratch), options.tiny, report)
        for name in (name for name in names if name not in options.skip):
            print(f"Checking {name}", flush=True)
            try:
                report[name] = getattr(checks, name)()
            except Exception as error:  # the other checks may still pass
                traceback.print_exc()
                failures[name] = describe(error)
            if "device" in report:
                write_json(output, report)
    rows = (row for name in (*names, "failures") for row in _rows(name, report.get(name, {})))
    print_table(["Check", "Figure", "Value"], rows)
    print(f"\nThe report is {output}.")
    if failures:
        sys.exit(f"These checks failed: {', '.join(failures)}.")


if __name__ == "__main__":
    main()
