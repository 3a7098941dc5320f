"""runs list, runs show, runs logs and runs cancel."""

import os
import shlex
from contextlib import suppress
from dataclasses import asdict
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

Run = Annotated[Path, typer.Argument(metavar="RUN", help="A run folder.")]


def list_runs(
    root: Annotated[
        Path | None, typer.Argument(help="Where to look. By default, here and on Kubernetes.")
    ] = None,
    as_json: Json = False,
) -> None:
    """List the runs under a folder, each with its true state.

    Example: timbreworks runs list runs
    """
    with command(as_json) as outcome:
        from cluster.jobs.following import remote_runs, true_statuses
        from timbreworks.runs.status import find_runs

        runs = find_runs(root or Path())
        found = {run.path.absolute() for run in runs}
        remote = [run for run in remote_runs() if not root or run.path.is_relative_to(root.absolute())]
        runs += [run for run in remote if run.path not in found]
        if root and not runs and not root.is_dir():
            raise InputError(f"{root} is not a folder. Check the path.")
        reports = list(map(_report, runs, true_statuses(runs)))
        rows = [[r["run_dir"], r["kind"], r["status"], _progress(r), _headline(r), r["job"]] for r in reports]
        empty = f"There are no runs under {root or 'this folder'}. `timbreworks demo` makes two."
        listing = table(["run", "kind", "status", "progress", "result", "job"], rows)
        outcome.show({"runs": reports}, listing if runs else empty)


def show(run: Run, as_json: Json = False) -> None:
    """Show a run's state, and what it waits for or why it failed.

    Example: timbreworks runs show runs/clf
    """
    with command(as_json) as outcome:
        from cluster.jobs import true_statuses

        folder, record = _named(run), dict[str, Any]()
        report = _report(folder, *true_statuses([folder]))
        with suppress(InputError):
            record = folder.record()
        report |= {key: record.get(key) for key in ("created", "command", "result")}
        left = report["seconds_left"] if report["status"] == "running" else None
        lines = {
            "Run": f"{run} ({report['kind']})",
            "Status": ": ".join(filter(None, (report["status"], report["detail"]))),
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
        from cluster.jobs.following import SCHEDULERS
        from cluster.jobs.record import job_of
        from timbreworks.runs.logs import log_files, tail

        folder = _named(run)
        texts = {str(file): tail(file, lines) for file in log_files(folder)}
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

        folder = _named(run)
        report = _report(folder, following.cancel(folder))
        outcome.show(report, f"{run} is {report['status']}.")


def _named(path: Path) -> "RunFolder":
    from cluster.jobs.record import job_of, preparation_folder
    from timbreworks.runs.folder import RunFolder

    run = RunFolder(os.path.normpath(path))
    if not run.record_file.exists() and not job_of(run):
        if job_of(preparing := preparation_folder(str(path))):
            return preparing
        run.record()  # for its refusal
    return run


def _report(run: "RunFolder", status: "Status") -> dict[str, Any]:
    from cluster.jobs.record import job_of
    from timbreworks.runs.summary import summarise

    summary = asdict(found := summarise(run))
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


def _progress(report: dict[str, Any]) -> str | None:
    return f"{report['done']}/{report['total']}" if report["total"] else None


def _headline(report: dict[str, Any]) -> str | None:
    return ", ".join(f"{name} {cell(value)}" for name, value in (report["headline"] or {}).items()) or None
