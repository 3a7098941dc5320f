"""Optuna with ASHA beside 64 full random trials, and the winner beside its preset on held-out pairs."""

import argparse
import math
import statistics
from collections.abc import Iterator
from itertools import accumulate
from pathlib import Path

from benchmarks.measuring import add_work_option, print_table, run_command, work_folder
from benchmarks.sweep_specs import write_spec
from sweeps.trials import Records

# No recording is in two of these.
TUNING = [("woman", "violin A"), ("celesta", "chainsaw A"), ("piano A", "baby A")]
SWEPT = [("man", "trumpet"), ("jazz", "violin B"), ("piano B", "helicopter B")]
HELD_OUT = [("strings", "baby B"), ("dog B", "strings"), ("rooster B", "fire B"), ("baby B", "waves B")]
_BASE = {"extractor.filters": 512, "optim.steps": 12, "phase.iterations": 16}
_RANDOM_TRIALS, _SECONDS = 64, 2


def row(spec: Path, seed: int) -> list[float]:
    """Compute is the sum of the trials' own seconds, with all that ASHA spends on scoring."""
    random, guided = (spec.parent / f"{name}-{seed}" for name in ("random", "optuna"))
    words = ("search=random", "scheduler=none", f"trials={_RANDOM_TRIALS}", "held_out=[]")
    target = run_command("sweep", spec, "--run-dir", random, f"seed={seed}", *words).report["best"]["score"]
    budget = sum(trial.seconds for trial in Records(random).read_all().values())
    for count in (64, 128):
        # Another seed, or its first draws would be those of the random search.
        report = run_command(
            "sweep", spec, "--run-dir", guided, f"seed={seed + 100}", f"trials={count}"
        ).report
        if report["best"]["score"] >= target:
            break
    trials = list(Records(guided).read_all().values())
    spent = zip(trials, accumulate(trial.seconds for trial in trials), strict=True)
    reached = next((seconds for t, seconds in spent if t.score is not None and t.score >= target), math.inf)
    held_out = (report["held_out"][name]["score"] for name in ("preset", "best"))
    return [report["preset"]["score"], target, report["best"]["score"], reached / budget, *held_out]


def rows(spec: Path, seeds: int) -> Iterator[list[object]]:
    found = []
    for seed in range(seeds):
        found.append(row(spec, seed))
        yield [seed, *(f"{value:.3f}" for value in found[-1])]
    yield ["**Median**", *(f"{statistics.median(column):.3f}" for column in zip(*found, strict=True))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tuning", action="store_true", help="sweep the pairs on which the search was tuned")
    parser.add_argument("--seeds", type=int, default=5)
    add_work_option(parser)
    options = parser.parse_args()
    with work_folder(options.work) as work:
        pairs, held_out = (TUNING, [("robin", "dog A")]) if options.tuning else (SWEPT, HELD_OUT)
        header = ["Seed", "Preset", "Best of 64 random", "Optuna's best", "Share of the compute"]
        spec = write_spec(work, pairs, _SECONDS, held_out, base=_BASE)
        print_table([*header, "Held out: preset", "Winner"], rows(spec, options.seeds))


if __name__ == "__main__":
    main()
