"""What Ray Tune and the records cost beside a bare process pool, and how that grows with the trials."""

import functools
import multiprocessing
import statistics
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import psutil

from benchmarks.measuring import print_table, run_command
from benchmarks.sweep_specs import write_spec
from cluster.ray.resources import Resources, apply_resources
from sweeps.resolve import resolve_spec
from sweeps.specs.space import Settings
from sweeps.tasks.base import TrialContext
from sweeps.tasks.transfer import TransferTask
from timbreworks.hardware import keep_freed_memory, usable_cores
from timbreworks.runs.trials import TrialStore

_TRIALS, _ROUNDS, _SECONDS = 32, 3, 3
_PAIRS = [("man", "trumpet")]
_SIZES = {
    "1024 filters, 20 steps": (
        "base.extractor.filters=1024",
        "base.optim.steps=20",
        "base.phase.iterations=32",
    ),
    "`tiny`": (),
}


@functools.cache
def pool_task(run: Path) -> TransferTask:
    """The pool too reads the audio, and analyses the style, once in each process."""
    apply_resources(Resources(1, 0))
    keep_freed_memory()
    return TransferTask(resolve_spec(run / "config.yaml"))


def pool_trial(run: Path, number: int, settings: Settings) -> None:
    folder = run / "pool" / str(number)
    pool_task(run).run(settings, folder, TrialContext(Resources(1, 0), "", folder), lambda *_: None)


def span(folder: Path, last: str) -> tuple[float, float]:
    """From the first trial's start to the last one's end, by the times of their files."""
    began = min(path.stat().st_mtime for path in folder.glob("*/config.yaml"))
    return began, max(path.stat().st_mtime for path in folder.glob(f"*/{last}"))


def one_round(spec: Path, run: Path, words: tuple[str, ...]) -> list[float]:
    called = time.time()
    run_command("sweep", spec, "--run-dir", run, "search=random", f"trials={_TRIALS}", *words)
    returned, (began, ended) = time.time(), span(run / "trials", "trial.json")
    jobs = [(run, number, trial.settings) for number, trial in TrialStore(run).read_all().items()]
    with multiprocessing.get_context("spawn").Pool(usable_cores(), pool_task, [run]) as pool:
        pool.starmap(pool_trial, jobs, chunksize=1)
    pool_began, pool_ended = span(run / "pool", "audio.wav")
    bare, ours = pool_ended - pool_began, ended - began
    return [bare, ours, ours / bare, began - called, returned - ended]


def overhead_rows(spec: Path) -> Iterator[list[object]]:
    for number, (name, words) in enumerate(_SIZES.items()):
        rounds = [one_round(spec, spec.parent / f"run-{number}-{turn}", words) for turn in range(_ROUNDS)]
        yield [name, *map(statistics.median, zip(*rounds, strict=True))]


def scaling_row(spec: Path, trials: int) -> list[object]:
    run, peaks = spec.parent / f"scale-{trials}", {"sweeps.tuning.driver": 0, "timbreworks_cli": 0}
    with ThreadPoolExecutor(1) as pool:
        command = pool.submit(run_command, "sweep", spec, "--run-dir", run, f"trials={trials}")
        while not command.done():
            time.sleep(1)
            for process in psutil.Process().children(recursive=True):
                with suppress(psutil.Error):
                    for module in peaks.keys() & process.cmdline()[:4]:
                        peaks[module] = max(peaks[module], process.memory_info().rss)
    began, ended = span(run / "trials", "trial.json")
    own = sum(trial.seconds for trial in TrialStore(run).read_all().values()) / usable_cores()
    return [command.result().report["trials"], ended - began, own, *(round(p / 1e6) for p in peaks.values())]


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        spec = write_spec(Path(scratch), _PAIRS, _SECONDS, preset="tiny", scheduler="none")
        print_table(
            ["Trials", "Pool, s", "Sweep, s", "Ratio", "Start-up, s", "Wrap-up, s"], overhead_rows(spec)
        )
        header = ["Trials", "Seconds", "Of which inside trials", "Driver, MB", "Command, MB"]
        print_table(header, (scaling_row(spec, trials) for trials in (_TRIALS, 10 * _TRIALS)))


if __name__ == "__main__":
    main()
