"""Timing, memory and tables for the benchmarks."""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

# A process starts with its parent's peak memory, so a small one stands between us and the command.
_MEASURE = (
    "import resource, subprocess, sys, time; "
    "began = time.perf_counter(); code = subprocess.call(sys.argv[2:]); "
    "seconds, usage = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN); "
    "print(seconds, usage.ru_maxrss, file=open(sys.argv[1], 'w')); sys.exit(code)"
)


@dataclass(frozen=True)
class Measured:
    report: dict[str, Any]
    seconds: float
    peak_gb: float


def run_command(*arguments: object) -> Measured:
    """The whole command, start-up included."""
    command = [sys.executable, "-m", "timbreworks_cli", *map(str, arguments), "--json"]
    with tempfile.NamedTemporaryFile("r") as figures:
        done = subprocess.run(
            [sys.executable, "-c", _MEASURE, figures.name, *command], capture_output=True, text=True
        )
        if done.returncode:
            sys.exit(done.stderr)
        seconds, peak = map(float, figures.read().split())
    return Measured(
        json.loads(done.stdout), seconds, peak * (1 if os.uname().sysname == "Darwin" else 1024) / 1e9
    )


def median_seconds(*functions: Callable[[], object], rounds: int) -> list[float]:
    """Taken in turns after a warm-up, so that a busy spell weighs on all alike."""
    times: list[list[float]] = [[] for _ in functions]
    for _ in range(rounds + 1):
        for function, taken in zip(functions, times, strict=True):
            began = time.perf_counter()
            function()
            taken.append(time.perf_counter() - began)
    return [statistics.median(taken[1:]) for taken in times]


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """As Markdown, a row at a time."""
    print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header), flush=True)
    for row in rows:
        cells = (f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |", flush=True)


def add_work_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--work", type=Path, help="keep the runs here, and continue those that are there")


@contextmanager
def work_folder(kept: Path | None) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as scratch:
        yield kept or Path(scratch)
