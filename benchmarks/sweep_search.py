"""The default search beside 64 full random trials, and its winner beside the preset on held-out pairs.

A sweep's own queue and worker run the trials in this process, so that their compute is CPU time.
"""

import argparse
import functools
import math
import random
import statistics
import time
from collections.abc import Iterator
from contextlib import suppress
from itertools import accumulate
from pathlib import Path
from typing import Any

from benchmarks.measuring import add_work_option, print_table, work_folder
from benchmarks.recordings import HELD_OUT_INSTRUMENT_PAIRS, TUNING_INSTRUMENT_PAIRS
from benchmarks.sweep_specs import write_spec
from cluster.ray.resources import Resources
from sweeps.resolve import resolve_spec
from sweeps.running import driver_config
from sweeps.tasks.base import TrialContext, mean_scores
from sweeps.tasks.transfer import TransferTask
from sweeps.tuning.queue import TrialQueue
from sweeps.tuning.worker import Changes, Worker, prepare_process
from timbreworks.files import write_json, write_text
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.trials import Trial, TrialStore
from timbreworks.settings import to_yaml
from timbreworks.text_files import read_json

_TRIALS, _RANDOM_TRIALS, _SEEDS = 48, 64, 5
_PAIRS = [pair for number, pair in enumerate(TUNING_INSTRUMENT_PAIRS) if number % 4 != 3]
_SECONDS, _RATE = 2, 16000
_ONE_CORE = Resources(1, 0)


class _Pruned(BaseException):
    """Tune ends a pruned trial in the same way."""


def run_trial(queue: TrialQueue, worker: Worker, trial: Trial) -> None:
    began = time.process_time()

    def end(changes: Changes) -> None:
        queue.update(trial.trial, changes | {"seconds": time.process_time() - began})

    def at_rung(changes: Changes, progress: float) -> None:
        if queue.should_prune(trial.trial, changes):
            end(changes | {"status": "pruned"})
            raise _Pruned

    with suppress(_Pruned):
        end(worker.run(trial, at_rung))


def swept(spec: Path, name: str, **settings: Any) -> list[Trial]:
    config, run = resolve_spec(spec, settings, {"held_out": []}), RunFolder(spec.parent / name)
    write_text(run.config_file, to_yaml(config))
    setup = driver_config(TransferTask(config), run, "", deadline=None)
    queue, worker = TrialQueue(setup, 1), Worker(setup, _ONE_CORE)
    while job := queue.next_job():
        run_trial(queue, worker, Trial(**job))
    return list(TrialStore(run.path).read_all().values())


@functools.cache
def held_out_task(spec: Path) -> TransferTask:
    return TransferTask(resolve_spec(spec))


def held_out_score(spec: Path, name: str, trial: Trial) -> float:
    folder = spec.parent / "held-out" / f"{name}-{trial.trial}"
    if not (file := folder / "scores.json").exists():
        cases = held_out_task(spec).run_held_out(trial.settings, folder, TrialContext(_ONE_CORE, "", folder))
        write_json(file, {"mean": mean_scores(cases), "cases": cases})
    return read_json(file)["mean"]["score"]


def score_of(trial: Trial) -> float:
    return -math.inf if trial.score is None else trial.score


def rows(spec: Path, pool_size: int) -> Iterator[list[object]]:
    """Each seed's random search is the preset and a draw from one pool, which is most of the cost."""
    searches, held_out, found = [], [], []
    for seed in range(_SEEDS):
        searches.append(swept(spec, f"seed-{seed}", seed=seed, trials=_TRIALS))
        held_out.append(held_out_score(spec, f"seed-{seed}", max(searches[-1], key=score_of)))
    preset_held_out = held_out_score(spec, "preset", searches[0][0])
    preset, *pool = swept(
        spec, "random", search="random", scheduler="none", seed=_SEEDS, trials=pool_size + 1
    )
    for seed, trials in enumerate(searches):
        drawn = [preset, *random.Random(seed).sample(pool, _RANDOM_TRIALS - 1)]
        target, budget = max(map(score_of, drawn)), sum(trial.seconds for trial in drawn)
        spent = list(accumulate(trial.seconds / budget for trial in trials))
        reached = next((at for t, at in zip(trials, spent, strict=True) if score_of(t) >= target), math.inf)
        best = max(map(score_of, trials))
        found.append([score_of(preset), target, best, reached, spent[-1], preset_held_out, held_out[seed]])
        yield [seed, *(f"{value:.3f}" for value in found[-1])]
    yield ["**Median**", *(f"{statistics.median(column):.3f}" for column in zip(*found, strict=True))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_work_option(parser)
    parser.add_argument(
        "--pool", type=int, default=80, help="the random trials from which each seed draws 63"
    )
    options = parser.parse_args()
    prepare_process(_ONE_CORE)
    with work_folder(options.work) as work:
        spec = write_spec(work, _PAIRS, _SECONDS, HELD_OUT_INSTRUMENT_PAIRS, _RATE)
        header = ["Seed", "Preset", "Best of 64 random", "Best of 48", "Compute to reach random's"]
        print_table([*header, "Compute of all 48", "Held out: preset", "Winner"], rows(spec, options.pool))


if __name__ == "__main__":
    main()
