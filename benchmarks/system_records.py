"""What the system records add to a training step, within one real fit."""

import argparse
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pytorch_lightning import Callback, Trainer

from benchmarks.measuring import print_table
from benchmarks.recordings import DATA
from cluster import train
from lightning_modules.monitor import INTERVAL_SECONDS, SystemMonitor

_ROWS = 30
FOUND: dict[str, list[float]] = {"with": [], "without": [], "row": []}
clock: Callable[[], float] = time.perf_counter


class Alternation(Callback):
    """Takes the monitor out of half the steps, so that Lightning's calls to it are counted too."""

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        self.every, self.began = trainer.callbacks, clock()
        (self.monitor,) = (each for each in self.every if isinstance(each, SystemMonitor))
        self.others = [each for each in self.every if each is not self.monitor]

    def on_train_batch_end(self, trainer: Any, *_: Any, **__: Any) -> None:
        had_monitor = trainer.callbacks is self.every
        FOUND["with" if had_monitor else "without"].append(clock() - self.began)
        # Two with and two without, since the loader's workers take turns step by step.
        trainer.callbacks = self.every if trainer.global_step % 4 in (0, 3) else self.others
        self.began = clock()

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        for _ in range(_ROWS):
            self.monitor.on_train_start(trainer, pl_module)
            began = clock()
            self.monitor.on_train_end(trainer, pl_module)
            FOUND["row"].append(clock() - began)


def main() -> None:
    global clock
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine")
    options = parser.parse_args()
    clock = time.thread_time if options.cpu_time else time.perf_counter
    trainer = {"max_steps": options.steps, "callbacks": [f"{__name__}:Alternation"]}
    trainer |= {"validate_every": options.steps, "checkpoint_every": options.steps}
    with tempfile.TemporaryDirectory() as scratch:
        train("classifier", DATA / "esc10", Path(scratch, "run"), preset="tiny", trainer=trainer)

    pairs = zip(FOUND["with"], FOUND["without"], strict=False)
    added = statistics.median(with_it - without for with_it, without in pairs)
    step, row = statistics.median(FOUND["without"]), statistics.median(FOUND["row"])
    print_table(
        ["A step without, ms", "Added to a step, ms", "A row, ms", "Share, with a row every 2 s"],
        [[1000 * step, f"{1000 * added:.3f}", 1000 * row, f"{added / step + row / INTERVAL_SECONDS[0]:.2%}"]],
    )


if __name__ == "__main__":
    main()
