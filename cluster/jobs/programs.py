"""Calling a scheduler's own commands."""

import shutil
import subprocess

from timbreworks.errors import InputError, TimbreworksError

_TIMEOUT_SECONDS = 60


def require(program: str, remedy: str) -> None:
    if not shutil.which(program):
        raise InputError(f"{program} is not on this machine's PATH. {remedy}")


def output_of(*words: str, given: str = "", seconds: float = _TIMEOUT_SECONDS) -> str:
    try:
        ended = subprocess.run(
            words, input=given, capture_output=True, encoding="utf-8", errors="replace", timeout=seconds
        )
    except FileNotFoundError:
        raise InputError(
            f"{words[0]} is not on this machine's PATH. Ask where the job was launched."
        ) from None
    except subprocess.TimeoutExpired:
        raise TimbreworksError(f"{words[0]} gave no answer in {seconds:g} s. Try again.") from None
    if ended.returncode:
        message = ended.stderr.strip().splitlines()[-3:] or [f"exit code {ended.returncode}"]
        raise TimbreworksError(f"{words[0]} failed: {' '.join(message)}")
    return ended.stdout
