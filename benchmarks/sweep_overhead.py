"""What Ray Tune and the records cost beside a bare process pool, and how that grows with the trials."""

import argparse
import functools
import multiprocessing
import statistics
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from benchmarks.measuring import print_table, run_command
from benchmarks.sweep_specs import write_spec
from cluster.ray.resources import Resources, apply_resources
from sweeps.resolve import resolve_spec
from sweeps.specs.space import Settings
from sweeps.tasks.base import TrialContext
from sweeps.tasks.transfer import TransferTask
from timbreworks.hardware import keep_freed_memory, usable_cores
from timbreworks.runs.trials import Trial, TrialStore

_TRIALS, _ROUNDS, _SECONDS = 32, 3, 3
_PAIRS = [("man", "trumpet")]
_COMMAND = ["-m", "timbreworks_cli"]
_LONG_SWEEP, _BLOCK = 2000, 200


@functools.cache
def pool_task(run: Path) -> TransferTask:
    """The pool too reads the audio, and analyses the style, once in each process."""
    apply_resources(Resources(1, 0))
    keep_freed_memory()
    return TransferTask(resolve_spec(run / "config.yaml"))


def pool_trial(run: Path, number: int, settings: Settings) -> None:
    folder = run / "pool" / str(number)
    pool_task(run).run(
        Trial(number, settings), folder, TrialContext(Resources(1, 0), "", folder), lambda *_: None
    )


def span(folder: Path, last: str) -> tuple[float, float]:
    """From the first trial's start to the last one's end, by the times of their files."""
    began = min(path.stat().st_mtime for path in folder.glob("*/config.yaml"))
    return began, max(path.stat().st_mtime for path in folder.glob(f"*/{last}"))


def one_round(spec: Path, run: Path) -> list[float]:
    called = time.time()
    run_command("sweep", spec, "--run-dir", run, "search=random", f"trials={_TRIALS}")
    returned, (began, ended) = time.time(), span(run / "trials", "trial.json")
    jobs = [(run, number, trial.settings) for number, trial in TrialStore(run).read_all().items()]
    with multiprocessing.get_context("spawn").Pool(usable_cores(), pool_task, [run]) as pool:
        pool.starmap(pool_trial, jobs, chunksize=1)
    pool_began, pool_ended = span(run / "pool", "audio.wav")
    bare, ours = pool_ended - pool_began, ended - began
    return [bare, ours, ours / bare, began - called, returned - ended]


def long_sweep(spec: Path, trials: int) -> Iterator[list[object]]:
    """What the driver and the command spend on a trial, early and late. The trials do next to nothing."""
    run, samples = spec.parent / "long", []
    with ThreadPoolExecutor(1) as pool:
        command = pool.submit(run_command, "sweep", spec, "--run-dir", run, f"trials={trials}")
        while not command.done():
            time.sleep(0.5)
            with suppress(psutil.Error, LookupError, StopIteration):
                ours = next(p for p in psutil.Process().children(True) if p.cmdline()[1:3] == _COMMAND)
                both = [ours, ours.children()[0]]
                seconds = sum(sum(process.cpu_times()[:2]) for process in both)
                samples.append((time.time(), seconds, sum(p.memory_info().rss for p in both) / 1e6))
    command.result()
    times, seconds, megabytes = np.array(samples).T
    records = list(TrialStore(run).read_all().values())
    for first in (_BLOCK, trials // 2 - _BLOCK // 2, trials - _BLOCK - _BLOCK // 10):
        ends = [records[first].started or 0, records[first + _BLOCK].started or 0]
        wall, cpu = (1000 * np.diff(pair)[0] / _BLOCK for pair in (ends, np.interp(ends, times, seconds)))
        yield [
            f"{first + 1} to {first + _BLOCK}",
            round(wall),
            round(cpu),
            round(np.interp(ends[1], times, megabytes)),
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=_ROUNDS, help="of the sweep and the pool")
    parser.add_argument(
        "--long", type=int, default=_LONG_SWEEP, help="the long sweep's trials, or 0 for none"
    )
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        spec = write_spec(folder, _PAIRS, _SECONDS, preset="tiny", scheduler="none")
        if rounds := [one_round(spec, folder / f"run-{turn}") for turn in range(options.rounds)]:
            medians = [statistics.median(column) for column in zip(*rounds, strict=True)]
            print_table(["Pool, s", "Sweep, s", "Ratio", "Start-up, s", "Wrap-up, s"], [medians])
        if options.long:
            spec = write_spec(folder, _PAIRS, 0.25, rate=8000, preset="tiny", base={"optim.steps": 0})
            header = ["Trials", "A trial, ms", "CPU of the driver and the command, ms", "Their memory, MB"]
            print_table(header, long_sweep(spec, options.long))


if __name__ == "__main__":
    main()
