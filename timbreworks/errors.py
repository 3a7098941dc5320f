"""The one error family. Its message is all that the command line prints."""

import difflib
import signal
from collections.abc import Iterable


class TimbreworksError(Exception):
    """A job failed. The base class of all our errors; the command line exits with 1."""

    exit_code = 1


class InputError(TimbreworksError):
    """Bad input, found before the long work. The message names the file or key, the cause and the remedy."""

    exit_code = 2


class Stopped(TimbreworksError):
    """A signal stopped the job after it had saved. The command line exits with 128 plus its number."""


def stopped_by(signal_number: int, detail: str) -> TimbreworksError:
    name = signal.Signals(signal_number).name
    message = f"Stopped by {name} {detail}. Give the same command again to continue."
    return error_with_code(message, 128 + signal_number)


def error_with_code(message: str, exit_code: int) -> TimbreworksError:
    """An error again, from what another process has reported of it."""
    error = {1: TimbreworksError, 2: InputError}.get(exit_code, Stopped)(message)
    error.exit_code = exit_code
    return error


def unknown_name(what: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a name outside a short list."""
    names = list(known)
    meant = "cuda" if name.lower() == "gpu" else name.lower()  # by its letters, `cpu` is nearer
    close = difflib.get_close_matches(meant, names, n=1)
    hint = f"Did you mean '{close[0]}'? " if close else ""
    return InputError(f"{what}: '{name}' is not known. {hint}Choose from: {', '.join(names)}.")


def is_out_of_memory(error: BaseException) -> bool:
    return isinstance(error, MemoryError) or "allocate memory" in str(error) or "out of memory" in str(error)


def describe(error: BaseException) -> str:
    """One line on any exception, for a run's record."""
    if isinstance(error, TimbreworksError):
        return str(error)
    return f"{type(error).__name__}: {error}".removesuffix(": ")
