"""What the platform adds to a step of the `small` classifier, against a bare loop on tensors in memory.

A bare step runs after each real one, since a shared machine's speed drifts by more than the difference.
"""

import itertools
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
import torch.nn.functional as F

from benchmarks.measuring import print_table
from benchmarks.recordings import DATA
from cluster import train
from datamodules.loading.steps import Batch
from datamodules.preparation import dataset_from
from datamodules.storage.dataset import Dataset
from lightning_modules.classifier.task import CLASSIFIER, build
from lightning_modules.recorder import Recorder
from timbreworks.models.sound_classifier import SoundClassifier

STEPS, FIRST_EPOCH = 300, 10


def bare_loop(dataset: Dataset) -> Callable[[], None]:
    config = CLASSIFIER.resolve("small")
    data, model = build(config, dataset, True)[1], SoundClassifier(config.model, len(dataset.classes))
    batches = itertools.cycle([data.batch(step).shares[0].tensors for step in range(1, 11)])
    optimiser = torch.optim.AdamW(model.parameters())

    def step() -> None:
        batch = next(batches)
        optimiser.zero_grad()
        F.cross_entropy(model(batch["wave"]), batch["target"]).backward()
        optimiser.step()

    return step


def main() -> None:
    marks, end_step = [], Recorder.on_train_batch_end
    with tempfile.TemporaryDirectory() as scratch:
        dataset = dataset_from(str(DATA / "esc10"), Path(scratch, "esc10"))
        bare_step = bare_loop(dataset)

        def then_a_bare_step(
            self: Recorder, trainer: Any, module: Any, out: Any, batch: Batch, at: int
        ) -> None:
            end_step(self, trainer, module, out, batch, at)
            ours_ended = time.perf_counter()
            bare_step()
            marks.append((ours_ended, time.perf_counter(), batch.waited_seconds))

        with mock.patch.object(Recorder, "on_train_batch_end", then_a_bare_step):
            train(
                "classifier",
                dataset.location,
                Path(scratch, "run"),
                preset="small",
                trainer={"max_steps": STEPS},
            )

    ours_ended, bare_ended, waited = np.array(marks).T
    ours, bare, waited = ours_ended[1:] - bare_ended[:-1], (bare_ended - ours_ended)[1:], waited[1:]
    rows = []
    for name, part in (("First epoch", slice(FIRST_EPOCH - 1)), ("After it", slice(FIRST_EPOCH - 1, None))):
        our_step, bare_step_seconds = ours[part].mean(), bare[part].mean()
        milliseconds = [round(1000 * seconds) for seconds in (bare_step_seconds, our_step)]
        rows.append(
            [name, *milliseconds, our_step / bare_step_seconds, f"{waited[part].mean() / our_step:.1%}"]
        )
    print_table(["Steps", "Bare step, ms", "Our step, ms", "Ratio", "Waiting for data"], rows)


if __name__ == "__main__":
    main()
