"""The trials as they run: a table on a terminal, and a line now and then in a log."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.live import Live
from rich.table import Table
from rich.text import Text

from sweeps.results.summary import Results
from sweeps.tasks.base import SweepTask
from timbreworks.progress import Progress, cell, log

_BEST_SHOWN, _RUNNING_SHOWN = 5, 12


@contextmanager
def live_table(task: SweepTask, results: Results) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with the number of trials that have just ended."""
    if log.isEnabledFor(logging.INFO) and sys.stderr.isatty():
        with Live(console=Console(stderr=True), auto_refresh=False, transient=True) as live:
            yield lambda _: live.update(_table(task, results), refresh=True)
        return
    with Progress("Trials", task.config.trials, len(results.ended)) as progress:

        def advance(count: int) -> None:
            if count:
                progress.advance(count, f"best score {best.score}" if (best := results.best) else "")

        yield advance


def _table(task: SweepTask, results: Results) -> Table:
    ended = results.ended
    pruned, failed = (sum(trial.status == status for trial in ended) for status in ("pruned", "failed"))
    title = f"{len(ended)} of {task.config.trials} trials have ended: {pruned} pruned, {failed} failed"
    table = Table(title=title if results.trials else "Starting Ray", title_justify="left", box=None)
    scores = list(dict.fromkeys(["score", *task.axes]))
    for name in ("trial", "status", *scores):
        table.add_column(name.removesuffix("_score"), no_wrap=True)
    table.add_column("settings", overflow="fold")
    leaders = sorted((t for t in ended if t.score is not None), key=lambda t: t.rank_key, reverse=True)
    running = [trial for trial in results.trials.values() if trial.status == "running"]
    for trial in leaders[:_BEST_SHOWN] + running[:_RUNNING_SHOWN]:
        settings = " ".join(
            f"{key.rpartition('.')[2]}={cell(value)}" for key, value in trial.settings.items()
        )
        values: list[Any] = [trial.trial, trial.status, *map(trial.scores.get, scores), settings]
        table.add_row(*(Text(cell(value)) for value in values), style="" if trial.has_ended else "dim")
    return table
