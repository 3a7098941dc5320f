"""On a GPU: `plan`'s V100 figures beside real steps, and transfer and generation beside the CPU."""

import argparse
import functools
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

import torch

import timbreworks
from benchmarks.measuring import median_seconds, print_table
from benchmarks.plan_accuracy import estimate, step_seconds
from cluster import train
from lightning_modules.tasks import task_named
from timbreworks.audio.synthetic import random_melody, write_corpus
from timbreworks.errors import InputError
from timbreworks.hardware import choose_device
from timbreworks.models.wavenet import TranslatorNetwork
from timbreworks.runs.model_file import write_model

_STEPS = 8


def training_rows(scratch: Path, device: str, preset: str) -> Iterator[list[object]]:
    """Memory is what torch reserves, so the plan's is given without the CUDA context."""
    data = write_corpus(scratch / "corpus", 10)
    for kind in ("classifier", "timbre", "translator"):
        planned = estimate((kind, preset), "v100")
        torch.cuda.empty_cache()
        if device == "cuda":
            torch.cuda.reset_peak_memory_stats()
        train(kind, data, scratch / kind, preset=preset, trainer={"max_steps": _STEPS, "accelerator": device})
        batch = task_named(kind).schema.resolve(preset).data.batch_size
        memory = planned["memory_gb"] - planned["memory_parts_gb"]["idle"]
        reserved = torch.cuda.max_memory_reserved() / 1e9 if device == "cuda" else "-"
        yield [kind, memory, reserved, planned["step_seconds"], step_seconds(scratch / kind, batch)]


def speed_rows(scratch: Path, device: str, preset: str) -> Iterator[list[object]]:
    content, style = random_melody("flute", 12, seed=0), random_melody("reed", 12, seed=1)
    config, file = task_named("translator").schema.resolve(preset).model, scratch / "model.safetensors"
    description = {"model": asdict(config), "domains": ["a", "b"]}
    write_model(file, "translator", description, TranslatorNetwork(config, 2).state_dict())
    size = "tiny" if preset == "tiny" else None
    jobs = {
        "transfer": lambda where: timbreworks.transfer(content, style, preset=size, device=where),
        "translate": lambda where: timbreworks.load(file, device=where).translate(
            content, "b", method="batched"
        ),
    }
    for name, job in jobs.items():
        calls = (functools.partial(job, where) for where in ("cpu", device))
        plain, ours = median_seconds(*calls, rounds=1)
        yield [f"{name}, {content.seconds:.0f} s", plain, ours, plain / ours]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="only fail where there is no usable GPU")
    parser.add_argument("--rehearse", action="store_true", help="try this script on the CPU, at a tiny size")
    options = parser.parse_args()
    try:
        device = choose_device("cpu" if options.rehearse else "cuda").type
    except InputError:
        sys.exit("There is no usable GPU here. `timbreworks doctor` says why.")
    if options.check:
        return
    preset = "tiny" if options.rehearse else "paper"
    with tempfile.TemporaryDirectory() as folder:
        header = [f"Training `{preset}`", "Planned GB", "Reserved GB", "Planned step, s", "Measured"]
        print_table(header, training_rows(Path(folder), device, preset))
        print_table(
            ["Job", "CPU, s", f"{device}, s", "Times as fast"], speed_rows(Path(folder), device, preset)
        )


if __name__ == "__main__":
    main()
