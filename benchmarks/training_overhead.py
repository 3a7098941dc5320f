"""What the platform adds to a step of the `small` classifier, against a bare loop on tensors in memory."""

import statistics
import tempfile
import time
from pathlib import Path

import torch
import torch.nn.functional as F

from benchmarks.measuring import print_table
from benchmarks.recordings import DATA
from cluster import train
from datamodules.preparation import dataset_from
from lightning_modules.classifier.task import CLASSIFIER, build
from timbreworks.models.sound_classifier import SoundClassifier
from timbreworks.runs.folder import RunFolder

STEPS, WARM_UP, ROUNDS = 100, 20, 3


def bare_step_seconds(batches: list[dict[str, torch.Tensor]], classes: int) -> float:
    model = SoundClassifier(CLASSIFIER.resolve("small").model, classes)
    optimiser, times = torch.optim.AdamW(model.parameters()), []
    for step in range(STEPS):
        batch, began = batches[step % len(batches)], time.perf_counter()
        optimiser.zero_grad()
        F.cross_entropy(model(batch["wave"]), batch["target"]).backward()
        optimiser.step()
        times.append(time.perf_counter() - began)
    return statistics.mean(times[WARM_UP:])


def main() -> None:
    config, bare, ours, waits, first_waits = CLASSIFIER.resolve("small"), [], [], [], []
    with tempfile.TemporaryDirectory() as scratch:
        dataset = dataset_from(str(DATA / "esc10"), Path(scratch, "esc10"))
        data = build(config, dataset, True)[1]
        batches = [data.batch(step).shares[0].tensors for step in range(1, 11)]
        for number in range(ROUNDS):
            bare.append(bare_step_seconds(batches, len(dataset.classes)))
            run = RunFolder(Path(scratch, str(number)))
            train("classifier", dataset.location, run.path, preset="small", trainer={"max_steps": STEPS})
            rows = list(run.metrics.rows())
            ours.append(
                statistics.mean(config.data.batch_size / row["clips_per_second"] for row in rows[WARM_UP:])
            )
            waits += [row["data_wait_share"] for row in rows[WARM_UP:]]
            first_waits += [row["data_wait_share"] for row in rows[:10]]
    bare_step, our_step = statistics.median(bare), statistics.median(ours)
    shares = [f"{statistics.mean(values):.1%}" for values in (waits, first_waits)]
    print_table(
        ["Bare step, ms", "Our step, ms", "Ratio", "Waiting for data", "In the first epoch"],
        [[round(1000 * bare_step), round(1000 * our_step), our_step / bare_step, *shares]],
    )


if __name__ == "__main__":
    main()
