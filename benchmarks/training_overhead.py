"""What the platform adds to a step of the `small` classifier, against a bare loop on tensors in memory.

A bare step runs before each real one, since a shared machine's speed drifts by more than the difference.
"""

import argparse
import itertools
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from pytorch_lightning import Callback, Trainer

from benchmarks.measuring import print_table
from benchmarks.recordings import DATA
from cluster import train
from timbreworks.models.sound_classifier import SoundClassifier

FIRST_EPOCH = 10
MARKS: list[tuple[float, float]] = []  # the clock before and after each bare step
clock = time.perf_counter


class BareStep(Callback):
    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._model = SoundClassifier(pl_module.config.model, len(pl_module.classes))
        self._optimizer = torch.optim.AdamW(self._model.parameters())
        self._seen: list[dict[str, Any]] = []

    def on_train_batch_start(self, trainer: Trainer, pl_module: Any, batch: Any, batch_idx: int) -> None:
        began = clock()
        self._seen += [batch] * (batch_idx < FIRST_EPOCH)
        batch = self._seen[batch_idx % FIRST_EPOCH]
        self._optimizer.zero_grad()
        F.cross_entropy(self._model(batch["wave"]), batch["target"]).backward()
        self._optimizer.step()
        MARKS.append((began, clock()))


def main() -> None:
    global clock
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine; use one thread")
    options = parser.parse_known_args()[0]
    clock = time.process_time if options.cpu_time else time.perf_counter
    with tempfile.TemporaryDirectory() as scratch:
        trainer = {"max_steps": options.steps, "callbacks": [f"{__name__}:BareStep"]}
        train("classifier", DATA / "esc10", Path(scratch, "run"), preset="small", trainer=trainer)

    pairs = itertools.pairwise(MARKS)
    bare, ours = np.array([(ended - began, following[0] - ended) for (began, ended), following in pairs]).T
    rows = []
    for name, part in (("First epoch", slice(FIRST_EPOCH - 1)), ("After it", slice(FIRST_EPOCH - 1, None))):
        means = bare[part].mean(), ours[part].mean()
        rows.append([name, *(round(1000 * seconds, 1) for seconds in means), f"{means[1] / means[0]:.3f}"])
    print_table(["Steps", "Bare step, ms", "Our step, ms", "Ratio"], rows)


if __name__ == "__main__":
    main()
