"""How a command ends: one result on standard output, or one message and an exit code."""

import json
import os
import signal
import sys
import traceback
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, NoReturn

import typer

from timbreworks.errors import InputError, TimbreworksError, describe, error_with_code, is_out_of_memory
from timbreworks.progress import cell, show_progress
from timbreworks_cli.arguments import with_remedy


@dataclass
class Outcome:
    """A command fills in its result twice: for programs, and for people."""

    data: dict[str, Any] = field(default_factory=dict)
    text: str = ""
    exit_code: int = 0

    def show(self, data: dict[str, Any], *lines: str) -> None:
        self.data, self.text = data, "\n".join(lines)

    def show_with_skipped(self, data: dict[str, Any], skipped: Mapping[Path, str], *lines: str) -> None:
        """For a folder's job: also the files that it left out, each with its reason."""
        listed = [{"path": str(path), "reason": reason} for path, reason in skipped.items()]
        self.show(data | {"skipped": listed}, *lines, *(f"Skipped: {reason}" for reason in skipped.values()))

    def show_config(self, config: Any) -> None:
        from timbreworks.settings import to_yaml

        self.show(asdict(config), to_yaml(config).rstrip())


@contextmanager
def command(as_json: bool) -> Iterator[Outcome]:
    show_progress()
    outcome = Outcome()
    try:
        with _output_to_stderr():
            yield outcome
    except (Exception, KeyboardInterrupt) as caught:
        error = _as_our_error(caught)
        print(f"error: {error}", file=sys.stderr)
        outcome = Outcome({"error": str(error)}, exit_code=error.exit_code)
    if text := json.dumps(outcome.data) if as_json else outcome.text:
        # A file name may hold bytes that the terminal's encoding lacks.
        print(text.encode(sys.stdout.encoding, "backslashreplace").decode(sys.stdout.encoding), flush=True)
    if outcome.exit_code:
        sys.exit(outcome.exit_code)


def run_app(app: typer.Typer, arguments: list[str] | None) -> NoReturn:
    """A command line that the parser refuses ends as any other mistake does."""
    words = sys.argv[1:] if arguments is None else arguments
    try:
        sys.exit(app(words, prog_name="timbreworks", standalone_mode=False))
    except Exception as error:
        # Typer's releases differ in whose classes its parser raises, so go by what they have.
        if not hasattr(error, "format_message"):
            raise
        refusal: Any = error
    if type(refusal).__name__ == "NoArgsIsHelpError":
        refusal.show()
        sys.exit(InputError.exit_code)
    with command("--json" in words):
        raise InputError(with_remedy(refusal))


def counted(number: int, singular: str, plural: str | None = None) -> str:
    return f"{number} {singular if number == 1 else plural or singular + 's'}"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    cells = [list(header), *([cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def _as_our_error(error: BaseException) -> TimbreworksError:
    if isinstance(error, TimbreworksError):
        return error
    if isinstance(error, KeyboardInterrupt):
        return error_with_code("Interrupted.", 128 + signal.SIGINT)
    if is_out_of_memory(error):
        return TimbreworksError(
            "Out of memory. Use a smaller model, data.batch_size or stretch.seconds. `timbreworks plan` "
            "estimates what training needs."
        )
    if not isinstance(error, OSError):  # a fault of ours, which is worth a report
        traceback.print_exception(error)
    return TimbreworksError(describe(error))


@contextmanager
def _output_to_stderr() -> Iterator[None]:
    """Libraries and child processes print too, some from C, and standard output is for the result alone."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)
