"""runs compare."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from timbreworks.errors import InputError
from timbreworks.progress import cell
from timbreworks_cli.arguments import Json
from timbreworks_cli.output import command, table


def compare(
    folders: Annotated[list[Path] | None, typer.Argument(metavar="RUN RUN...", help="Run folders.")] = None,
    as_json: Json = False,
) -> None:
    """Show runs side by side: the settings that differ, the latest metrics, and the audio to listen to.

    Example: timbreworks runs compare runs/fast runs/slow
    """
    with command(as_json) as outcome:
        from cluster.jobs import true_statuses
        from timbreworks.runs.comparison import differing_settings, latest_metrics, read_contents
        from timbreworks.runs.folder import RunFolder

        runs = [RunFolder(folder) for folder in folders or ()]
        if len(runs) < 2:
            raise InputError("Give two or more run folders. `timbreworks runs list` shows them.")
        for run in runs:
            if not run.record_file.is_file():
                run.record()  # for its message; a damaged record, though, is shown among the others
        found = list(map(read_contents, runs, true_statuses(runs)))
        rows = [
            {
                "run_dir": str(one.run.path),
                "kind": one.summary.kind,
                "status": one.status.state,
                "done": one.summary.done,
                "total": one.summary.total,
                "audio": [str(output.path) for take in one.takes[:1] for output in take.outputs],
                "problems": one.problems,
            }
            for one in found
        ]
        report = {"runs": rows, "settings": differing_settings(found), "metrics": latest_metrics(found)}
        outcome.show(report, *_lines(report))


def _lines(report: dict[str, Any]) -> list[str]:
    runs = report["runs"]
    state = {name: [run[name] for run in runs] for name in ("kind", "status", "done", "total")}
    rows = [
        *_section(None, state, len(runs)),
        *_section(
            "Settings that differ" if report["settings"] else "No setting differs",
            report["settings"],
            len(runs),
        ),
        *_section("Latest metrics" if report["metrics"] else "No metrics yet", report["metrics"], len(runs)),
    ]
    lines = [table(["", *(_plain(run["run_dir"]) for run in runs)], rows)]
    if audio := [f"  {_plain(path)}" for run in runs for path in run["audio"]]:
        lines += ["\nListen:", *audio]
    return lines + [f"\n{_plain(problem)}" for run in runs for problem in run["problems"]]


def _section(title: str | None, rows: Mapping[str, Sequence[Any]], runs: int) -> list[list[str]]:
    heading = [[""] * (runs + 1), [title, *[""] * runs]] if title else []
    return heading + [[f"  {_plain(name)}", *map(_plain, values)] for name, values in rows.items()]


def _plain(value: object) -> str:
    """A name must not steer the terminal. Runs often differ only in a metric's fourth digit."""
    text = f"{value:.5g}" if isinstance(value, float) else cell(value)
    return "".join(letter if letter.isprintable() else "?" for letter in text)
