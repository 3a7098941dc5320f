"""What a job asks of its cluster. docs/clusters.md says what each key does."""

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from timbreworks.errors import InputError
from timbreworks.runs.provenance import scrubbed
from timbreworks.settings import Schema, read_yaml, setting
from timbreworks.settings.fields import Field
from timbreworks.settings.interpolation import SECRET_NAME

_SIZE = re.compile(r"(\d+) ?([MGT])i?B?", re.IGNORECASE)
# A value that starts with $ or a backtick is read when the job runs, and so is not in the script.
_SECRET_LINE = re.compile(rf"\b({SECRET_NAME})=(?!\"?[$`])\S|(wandb login) +\"?\w", re.IGNORECASE)
_TIME = re.compile(r"(?:(\d+)-)?(\d+(?::\d+){0,2})")
_EARLY_SECONDS = 60  # Slurm may send its warning this much too early
_OUR_OPTIONS = {"array", "cpus-per-task", "error", "job-name", "mem", "no-requeue", "nodes", "open-mode"}
_OUR_OPTIONS |= {"output", "requeue", "signal", "time", "wait", "wrap"}


@dataclass
class Profile:
    nodes: int | None = setting(None, at_least=1, at_most=1024)
    gpus: int | None = setting(None, at_least=0, at_most=64)
    cpus: int | None = setting(None, at_least=1, at_most=1024)
    memory: str | None = None
    grace_seconds: int = setting(120, at_least=1, at_most=65535)
    max_requeues: int = setting(20, at_least=0, at_most=1000)

    def check(self) -> None:
        self.memory = self.memory and _size("memory", self.memory)


@dataclass
class SlurmProfile(Profile):
    partition: str | None = None
    account: str | None = None
    gpu_type: str | None = None
    time: str | None = None
    python: str | None = None
    setup: list[str] = setting([])
    options: dict[str, Any] | None = None

    def check(self) -> None:
        super().check()
        if self.time:
            self._check_time("time", self.time)
        elif _TIME.fullmatch(limit := os.environ.get("SBATCH_TIMELIMIT", "")) and _seconds(limit):
            self._check_time("SBATCH_TIMELIMIT", limit)
        self.options = {
            str(key).lstrip("-").replace("_", "-"): value for key, value in (self.options or {}).items()
        }
        if "cluster" in self.options:  # sbatch takes both spellings
            self.options["clusters"] = self.options.pop("cluster")
        for key in self.options:
            if not re.fullmatch(r"[a-z][a-z-]+", key):
                raise InputError(
                    f"options: '{key}' is not a long option of sbatch. Write such as 'qos: high'."
                )
            if key in _OUR_OPTIONS or key.startswith("ntasks"):
                raise InputError(f"options: launch sets {key} itself, from the other keys. Leave it out.")
        named = {"partition": self.partition, "account": self.account, "gpu_type": self.gpu_type}
        for key, value in (named | self.options).items():
            if isinstance(value, dict | list) or not str(value).isprintable():
                raise InputError(f"{key} must be one line of text. Write it as sbatch takes it.")
        for line in [*self.setup, *map(str, self.options.values())]:
            if (found := _SECRET_LINE.search(line)) or _has_password(line):
                raise InputError(
                    f"{found[1] or found[2] if found else 'A URL'} in the profile would put a secret in the "
                    "job's script. Export it before you launch, or have a setup line read it from a file."
                )

    def clusters(self) -> str | None:
        """Those that the job may go to, if not simply this machine's."""
        given = (self.options or {}).get("clusters")
        return str(given) if given else os.getenv("SBATCH_CLUSTERS") or os.getenv("SLURM_CLUSTERS") or None

    def _check_time(self, key: str, time: str) -> None:
        if (seconds := _seconds(time)) <= self.grace_seconds + _EARLY_SECONDS:
            raise InputError(
                f"{key} is {seconds} s, so the job would be told to save as soon as it started. Make it more "
                f"than {_EARLY_SECONDS} s longer than grace_seconds, which is {self.grace_seconds}."
            )


@dataclass
class KubernetesProfile(Profile):
    context: str | None = None
    namespace: str | None = None
    image: str = "timbreworks:latest"
    image_pull_secret: str | None = None
    service_account: str | None = None
    user: int = setting(1000, at_least=1, below=2**31)
    volume_claim: str = "timbreworks"
    mount_path: str | None = None
    shared_memory: str = "8G"
    node_selector: dict[str, Any] | None = None
    labels: dict[str, Any] | None = None
    env: dict[str, Any] | None = None
    secrets: list[str] = setting([])

    def check(self) -> None:
        super().check()
        self.shared_memory = _size("shared_memory", self.shared_memory)
        if self.mount_path is not None and not re.fullmatch(r"/[^:]+", self.mount_path):
            raise InputError("mount_path must be a folder's full path, such as /data.")
        names = [(key, getattr(self, key)) for key in ("namespace", "image_pull_secret", "service_account")]
        for key, name in [
            *names,
            ("volume_claim", self.volume_claim),
            *(("secrets", s) for s in self.secrets),
        ]:
            if name is not None and not re.fullmatch(r"[a-z0-9]([a-z0-9.-]*[a-z0-9])?", name):
                raise InputError(
                    f"{key} must name a Kubernetes object, in small letters, digits and hyphens."
                )
        for block in ("node_selector", "labels", "env"):
            for key, value in (getattr(self, block) or {}).items():
                if isinstance(value, dict | list | None):
                    raise InputError(f"{block}: {key} must have one value. Write it as 'key: value'.")
        for key, value in (self.env or {}).items():
            if re.fullmatch(SECRET_NAME, key, re.IGNORECASE) or _has_password(str(value)):
                raise InputError(
                    f"env: {key} would put a secret in the manifest. Keep it in a Kubernetes Secret, and "
                    "list that under secrets."
                )


class _SlurmSchema(Schema[SlurmProfile]):
    def entries(self, layer: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[Field, Any]]:
        """Text under `setup` is shell, whose commas do not part it into a list."""
        for field, value in super().entries(layer, prefix):
            yield field, value.splitlines() if field.key == "setup" and isinstance(value, str) else value


# In a profile, ${...} is the shell's.
PROFILES: dict[str, Schema[Any]] = {
    "slurm": _SlurmSchema(SlurmProfile, interpolates=False),
    "kubernetes": Schema(KubernetesProfile, interpolates=False),
}


def size_in(file: Path) -> Profile:
    """The nodes and GPUs in a profile of either kind."""
    given = {str(key).strip().lower(): value for key, value in read_yaml(file).items()}
    return Schema(Profile).combine({key: given.get(key) for key in ("nodes", "gpus")})


def _has_password(text: str) -> bool:
    return scrubbed(text) != text and "$" not in text


def _size(key: str, text: str) -> str:
    """With its unit, since Slurm reads a bare number as megabytes and Kubernetes as bytes."""
    if not (found := _SIZE.fullmatch(text.strip())):
        raise InputError(f"{key} is '{text}', but must be a whole number with a unit, such as 64G.")
    return found[1] + found[2].upper()


def _seconds(time: str) -> int:
    if not (found := _TIME.fullmatch(time)):
        raise InputError(f"time is '{time}', but must be as sbatch takes it: 90, 12:00:00 or 2-00:00:00.")
    parts = [int(part) for part in found[2].split(":")]
    units = (3600, 60, 1) if found[1] or len(parts) == 3 else (60, 1)
    return 86400 * int(found[1] or 0) + sum(part * unit for part, unit in zip(parts, units, strict=False))
