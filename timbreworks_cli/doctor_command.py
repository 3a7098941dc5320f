"""doctor."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from timbreworks.errors import InputError
from timbreworks.progress import log
from timbreworks_cli.arguments import Json
from timbreworks_cli.output import command


def doctor(
    folder: Annotated[Path, typer.Argument(help="Where runs will be kept.")] = Path(),
    as_json: Json = False,
) -> None:
    """Check that this machine can train: GPU, driver, decoders, memory, disk, schedulers and an all-reduce.

    Example: timbreworks doctor runs
    """
    with command(as_json) as outcome:
        from cluster.doctor import run_checks

        log.info("Checking…")
        findings, lines = dict(run_checks(folder)), []
        for name, found in findings.items():
            lines.append(f"{found.verdict:<8} {name:<14} {found.detail}")
            lines += [f"{'':<23} {found.remedy}"] if found.remedy else []
        is_healthy = all(found.verdict != "fault" for found in findings.values())
        outcome.show({"ok": is_healthy, "checks": {name: asdict(f) for name, f in findings.items()}}, *lines)
        outcome.exit_code = 0 if is_healthy else InputError.exit_code
