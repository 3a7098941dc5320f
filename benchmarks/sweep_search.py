"""Optuna with ASHA beside 64 full random trials, and the winner beside its preset on held-out pairs."""

import argparse
import math
import statistics
from collections.abc import Iterator
from itertools import accumulate
from pathlib import Path

from benchmarks.measuring import add_work_option, print_table, run_command, work_folder
from benchmarks.recordings import HELD_OUT_PAIRS, TUNING_PAIRS
from benchmarks.sweep_specs import write_spec
from timbreworks.runs.trials import TrialStore

_BASE = {"extractor.filters": 512, "optim.steps": 12, "phase.iterations": 16}
_RANDOM_TRIALS, _SECONDS, _SEEDS = 64, 2, 5


def row(spec: Path, seed: int) -> list[float]:
    """Compute is the sum of the trials' own seconds, with all that ASHA spends on scoring."""
    random, guided = (spec.parent / f"{name}-{seed}" for name in ("random", "optuna"))
    words = ("search=random", "scheduler=none", f"trials={_RANDOM_TRIALS}", "held_out=[]")
    target = run_command("sweep", spec, "--run-dir", random, f"seed={seed}", *words).report["best"]["score"]
    budget = sum(trial.seconds for trial in TrialStore(random).read_all().values())
    for count in (64, 128):
        # Another seed, or its first draws would be those of the random search.
        report = run_command(
            "sweep", spec, "--run-dir", guided, f"seed={seed + 100}", f"trials={count}"
        ).report
        if report["best"]["score"] >= target:
            break
    trials = list(TrialStore(guided).read_all().values())
    spent = zip(trials, accumulate(trial.seconds for trial in trials), strict=True)
    reached = next((seconds for t, seconds in spent if t.score is not None and t.score >= target), math.inf)
    held_out = (report["held_out"][name]["score"] for name in ("preset", "best"))
    return [report["preset"]["score"], target, report["best"]["score"], reached / budget, *held_out]


def rows(spec: Path) -> Iterator[list[object]]:
    found = []
    for seed in range(_SEEDS):
        found.append(row(spec, seed))
        yield [seed, *(f"{value:.3f}" for value in found[-1])]
    yield ["**Median**", *(f"{statistics.median(column):.3f}" for column in zip(*found, strict=True))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_work_option(parser)
    options = parser.parse_args()
    with work_folder(options.work) as work:
        header = ["Seed", "Preset", "Best of 64 random", "Optuna's best", "Share of the compute"]
        spec = write_spec(work, TUNING_PAIRS[1:16:2], _SECONDS, HELD_OUT_PAIRS[:16], base=_BASE)
        print_table([*header, "Held out: preset", "Winner"], rows(spec))


if __name__ == "__main__":
    main()
