"""What made a run: the command, the commit, the library versions and the scheduler's job."""

import importlib.metadata
import os
import platform
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

_LIBRARIES = ("timbreworks", "torch", "pytorch-lightning", "ray", "optuna", "numpy", "librosa", "webdataset")
JOB_VARIABLE = "TIMBREWORKS_JOB"  # `launch` sets it to the scheduler's name for the job
_CHECKOUT = Path(__file__).parents[2]


def provenance() -> dict[str, Any]:
    versions = {"python": platform.python_version()} | {name: _version(name) for name in _LIBRARIES}
    command = [Path(sys.argv[0]).name, *map(without_secrets, sys.argv[1:])]
    return {
        "command": command,
        "commit": _commit(),
        "versions": versions,
        "job": os.environ.get(JOB_VARIABLE),
    }


def without_secrets(word: str) -> str:
    """A URL with its password and query, where tokens travel, left out."""
    return re.sub(r"://[^/]*@", "://", word).partition("?")[0] if "://" in word else word


def scrubbed(text: str) -> str:
    """A message, with each of its URLs `without_secrets`."""
    return re.sub(r"://\S+", lambda url: without_secrets(url[0]), text)


def _version(name: str) -> str | None:
    try:
        return importlib.metadata.version(name)
    except importlib.metadata.PackageNotFoundError:
        return None


def _commit() -> str | None:
    """None for an installed wheel, which may lie inside some other project's checkout."""
    if not (_CHECKOUT / ".git").exists():
        return None
    try:
        command = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
        return subprocess.run(command, cwd=_CHECKOUT, capture_output=True, text=True).stdout.strip() or None
    except OSError:
        return None
