"""Calling a scheduler's own commands."""

import os
import shutil
import subprocess
from collections.abc import Mapping

from timbreworks.errors import InputError, TimbreworksError

_TIMEOUT_SECONDS = 60
# A user's defaults for Slurm's commands, which would hide a job, spare it, or name another cluster.
_SLURM_FILTERS = ("SQUEUE_", "SCANCEL_", "SCONTROL_", "SLURM_CLUSTERS")


def require(program: str, remedy: str) -> None:
    if not shutil.which(program):
        raise InputError(f"{program} is not on this machine's PATH. {remedy}")


def output_of(
    *words: str,
    given: str = "",
    seconds: float = _TIMEOUT_SECONDS,
    environment: Mapping[str, str] = os.environ,
) -> str:
    try:
        ended = subprocess.run(
            words,
            input=given,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            timeout=seconds,
            env={name: value for name, value in environment.items() if not name.startswith(_SLURM_FILTERS)},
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
