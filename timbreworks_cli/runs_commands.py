"""runs list, runs show, runs compare, runs logs and runs cancel."""

import shlex
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from timbreworks.errors import InputError, TimbreworksError
from timbreworks.progress import cell, log
from timbreworks_cli.arguments import Json
from timbreworks_cli.output import command, table

if TYPE_CHECKING:
    from timbreworks.runs.folder import RunFolder
    from timbreworks.runs.status import Status
    from timbreworks.runs.summary import Summary

Run = Annotated[Path, typer.Argument(metavar="RUN", help="A run folder.")]


def list_runs(
    root: Annotated[
        Path | None, typer.Argument(help="Where to look. By default, here and on Kubernetes.")
    ] = None,
    filters: Annotated[
        list[str] | None,
        typer.Option("--filter", metavar="TERMS", help="Such as 'optim.lr < 0.001 kind = timbre'."),
    ] = None,
    sort: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="A setting or metric. -COLUMN starts from the highest."),
    ] = None,
    columns: Annotated[
        list[str] | None, typer.Option("--column", metavar="COLUMN", help="Also show this setting or metric.")
    ] = None,
    as_json: Json = False,
) -> None:
    """List the runs under a folder, each with its true state.

    Example: timbreworks runs list runs

    Example: timbreworks runs list runs --filter "optim.lr < 0.01" --sort headline
    """
    with command(as_json) as outcome:
        from cluster.jobs.following import runs_under, true_statuses
        from timbreworks.runs.index import RunIndex, cells_of, name_under

        runs = runs_under(root)
        if root and not runs and not root.is_dir():
            raise InputError(f"{root} is not a folder. Check the path.")
        if not runs:
            empty = f"There are no runs under {root or 'this folder'}. `timbreworks demo` makes two."
            return outcome.show({"runs": []}, empty)
        statuses = true_statuses(runs)
        rows = RunIndex(root or Path()).rows(runs, statuses)
        reports = [
            _report(run, status, row.summary) for run, status, row in zip(runs, statuses, rows, strict=True)
        ]
        cells = [
            cells_of(name_under(root or Path(), run), status, row) | {"kind": report["kind"]}
            for run, status, row, report in zip(runs, statuses, rows, reports, strict=True)
        ]
        places, names = _query(cells, " ".join(filters or ()), sort, columns or [])
        reports = [reports[at] | {"columns": {name: cells[at].get(name) for name in names}} for at in places]
        lines = [
            [r["run_dir"], r["kind"], _state(r), _progress(r), _headline(r), *r["columns"].values(), r["job"]]
            for r in reports
        ]
        header = ["run", "kind", "status", "progress", "result", *names, "job"]
        listing = table(list(map(_plain, header)), [list(map(_plain, line)) for line in lines])
        outcome.show({"runs": reports}, listing if reports else f"None of the {len(runs):,} runs matches.")


def _query(
    cells: list[dict[str, Any]], terms_text: str, sort: str | None, columns: list[str]
) -> tuple[list[int], list[str]]:
    """The places of the runs that match, in order, and the further columns: any that the query names."""
    from timbreworks.runs.index import BASIC_COLUMNS
    from timbreworks.runs.query import known_column, parse_filter, sorted_places

    known = set[str]().union(*cells)
    terms, places = parse_filter(terms_text, known), list(range(len(cells)))
    names = [known_column(name.strip(), known) for text in columns for name in text.split(",")]
    names += [term.column for term in terms]
    if sort:
        names.append(known_column(sort.removeprefix("-"), known))
        places = sorted_places(cells, names[-1], sort.startswith("-"))
    further = [name for name in dict.fromkeys(names) if name not in BASIC_COLUMNS]
    return [at for at in places if all(term.holds(cells[at]) for term in terms)], further


def show(run: Run, as_json: Json = False) -> None:
    """Show a run's state, and what it waits for or why it failed.

    Example: timbreworks runs show runs/clf
    """
    with command(as_json) as outcome:
        from cluster.jobs.following import run_at, true_statuses
        from timbreworks.runs.one_file import as_run

        with as_run(run) as given:
            folder, record = run_at(given.path), dict[str, Any]()
            report = _report(folder, true_statuses([folder])[0])
            report |= {"run_dir": str(run)} if given.path != run else {}
            with suppress(InputError):
                record = folder.record()
        report |= {key: record.get(key) for key in ("created", "command", "result")}
        left = report["seconds_left"] if report["status"] == "running" else None
        lines = {
            "Run": f"{run} ({report['kind']})",
            "Cause": report["status"] == "failed" and report["first_failure"],
            "Status": ": ".join(filter(None, (_state(report), report["detail"]))),
            "Job": report["job"],
            "Progress": _progress(report),
            "Time left": left and timedelta(seconds=round(left)),
            "Result": _headline(report),
            "Updated": report["updated"],
            # A job's own command spells out every setting, which config.yaml shows better.
            "Command": not report["job"] and shlex.join(report["command"] or ()),
        }
        outcome.show(report, *(f"{name:<10} {value}" for name, value in lines.items() if value))


def logs(
    run: Run,
    lines: Annotated[int, typer.Option("--lines", "-n", min=1, help="How many, from each log's end.")] = 100,
    as_json: Json = False,
) -> None:
    """Print the end of a run's logs, from all its nodes.

    Example: timbreworks runs logs runs/clf --lines 20
    """
    with command(as_json) as outcome:
        from cluster.jobs.following import SCHEDULERS, run_at
        from cluster.jobs.record import job_of
        from timbreworks.runs.logs import tail

        folder = run_at(run)
        texts = {str(file): tail(file, lines) for file in folder.log_files()}
        try:
            if (job := job_of(folder)) and (text := SCHEDULERS[job.scheduler].log_text(job, lines)):
                texts[job.label] = text
        except TimbreworksError as error:
            if not texts:
                raise
            log.warning("%s", error)
        shown = "\n\n".join(f"==> {name} <==\n{text}" for name, text in texts.items())
        outcome.show({"logs": texts}, shown or f"{run} has no log yet.")


def cancel(run: Run, as_json: Json = False) -> None:
    """End a launched run's job. It saves first, and the same launch continues it.

    Example: timbreworks runs cancel runs/clf
    """
    with command(as_json) as outcome:
        from cluster.jobs import following

        folder = following.run_at(run)
        report = _report(folder, following.cancel(folder))
        outcome.show(report, f"{run} is {report['status']}.")


def _report(run: "RunFolder", status: "Status", known: "Summary | None" = None) -> dict[str, Any]:
    from cluster.jobs.record import job_of
    from timbreworks.runs.summary import summarise

    summary = dict(vars(found := known or summarise(run)))
    summary["stalled_seconds"] = found.stalled_seconds if status.state == "running" else None
    summary["updated"] = found.updated and found.updated.isoformat(timespec="seconds")
    summary["headline"] = found.headline and dict([found.headline])
    if not run.record_file.exists() and status.job and (job := job_of(run)):
        summary["kind"] = job.kind
    return {
        "run_dir": str(run.path),
        "status": status.state,
        "detail": status.detail,
        "job": status.job,
        **summary,
    }


def _state(report: dict[str, Any]) -> str:
    silence = report["stalled_seconds"]
    return f"stalled for {timedelta(seconds=silence)}" if silence else report["status"]


def _progress(report: dict[str, Any]) -> str | None:
    return f"{report['done']}/{report['total']}" if report["total"] else None


def _headline(report: dict[str, Any]) -> str | None:
    return ", ".join(f"{name} {cell(value)}" for name, value in (report["headline"] or {}).items()) or None


def compare(
    folders: Annotated[list[Path] | None, typer.Argument(metavar="RUN RUN...", help="Run folders.")] = None,
    as_json: Json = False,
) -> None:
    """Show runs side by side: the settings that differ, the latest metrics, and the audio to listen to.

    Example: timbreworks runs compare runs/fast runs/slow
    """
    with command(as_json) as outcome, ExitStack() as stack:
        from cluster.jobs import true_statuses
        from timbreworks.runs.comparison import differing_settings, latest_metrics, read_contents
        from timbreworks.runs.one_file import as_run

        runs = [stack.enter_context(as_run(folder)) for folder in folders or ()]
        if len(runs) < 2:
            raise InputError("Give two or more run folders. `timbreworks runs list` shows them.")
        for run in runs:
            if not run.record_file.is_file():
                run.record()  # for its message; a damaged record, though, is shown among the others
        found = list(map(read_contents, runs, true_statuses(runs)))
        rows = [
            {
                "run_dir": str(given),
                "kind": one.summary.kind,
                "status": one.status.state,
                "done": one.summary.done,
                "total": one.summary.total,
                "audio": [
                    str(output.path) for sample_set in one.sample_sets[:1] for output in sample_set.outputs
                ],
                "problems": one.problems,
            }
            for one, given in zip(found, folders or (), strict=True)
        ]
        report = {"runs": rows, "settings": differing_settings(found), "metrics": latest_metrics(found)}
        outcome.show(report, *_comparison_lines(report))


def _comparison_lines(report: dict[str, Any]) -> list[str]:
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
