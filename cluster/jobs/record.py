"""What `launch` keeps of a job, so that it can be found again."""

import hashlib
import json
import os
import re
import unicodedata
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal

from timbreworks.errors import InputError
from timbreworks.files import cache_folder, write_json
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.status import State
from timbreworks.text_files import read_versioned

FORMAT_VERSION = 1
SLURM_LOG, SLURM_SCRIPT = "slurm.log", "job.sh"
PARALLEL_PREPARE = "parallel-prepare"  # the kind of a job that prepares data on several nodes
SchedulerName = Literal["slurm", "kubernetes"]
_NAME_LETTERS = 24  # KubeRay takes names of up to 47 characters


@dataclass
class Job:
    scheduler: SchedulerName
    name: str
    run_dir: str
    kind: str
    words: list[str]  # the command, with every setting spelt out
    identity: dict[str, Any]  # the settings that make it this run; none for a job found by its label
    # kubectl's context and namespace, or Slurm's clusters and the user who launched
    place: dict[str, str] = field(default_factory=dict)
    id: str | None = None  # Slurm's number
    cancelled: bool = False

    @property
    def label(self) -> str:
        return (
            f"Slurm job {self.id or self.name}"
            if self.scheduler == "slurm"
            else f"Kubernetes job {self.name}"
        )

    @property
    def uses_ray(self) -> bool:
        return self.kind in ("sweep", PARALLEL_PREPARE)

    @property
    def digest(self) -> str:
        return hashlib.sha256(json.dumps(self.identity, sort_keys=True).encode()).hexdigest()

    @property
    def file(self) -> Path:
        """A Kubernetes volume is seldom mounted where the job is launched, so that record is cached here."""
        if self.scheduler == "slurm":
            return RunFolder(self.run_dir).job / "job.json"
        return cache_folder("jobs") / f"{self.name}.json"

    def save(self) -> None:
        write_json(self.file, {"format_version": FORMAT_VERSION, **asdict(self)})


@dataclass(frozen=True)
class JobStatus:
    """What a scheduler says of a job. While it is active, no second one may start."""

    state: State
    detail: str | None = None
    is_active: bool = False
    digest: str | None = field(default=None, compare=False)  # of its settings, where the scheduler keeps it


ENDING = JobStatus("stopped", "The scheduler is taking its processes down.", is_active=True)


def name_for(run: RunFolder) -> str:
    """The same for the same folder, and safe in a script, a label and a host name whatever that is called."""
    path = run.path.absolute()
    plain = unicodedata.normalize("NFKD", path.name).encode("ascii", "ignore").decode().lower()
    readable = re.sub(r"[^a-z0-9]+", "-", plain)[:_NAME_LETTERS].strip("-") or "run"
    return f"tw-{readable}-{hashlib.sha256(bytes(path)).hexdigest()[:8]}"


def preparation_folder(dataset: str) -> RunFolder:
    """For the job that prepares a dataset: beside it, or for a URL in the working directory."""
    if "://" not in dataset:
        return RunFolder(f"{os.path.abspath(dataset)}-job")  # noqa: PTH100, it drops ..
    name = re.sub(r"[^\w.-]+", "-", dataset.partition("://")[2]).strip("-")
    return RunFolder(Path(f"{name}-job").absolute())


def kubernetes_files() -> dict[str, Path]:
    return {file.stem: file for file in sorted(cache_folder("jobs").glob("tw-*.json"))}


def job_of(run: RunFolder, remote: dict[str, Path] | None = None) -> Job | None:
    """The latest job launched for a run. `remote` is `kubernetes_files()`, for a caller with many runs."""
    files = [run.job / "job.json", (kubernetes_files() if remote is None else remote).get(name_for(run))]
    found = [file for file in files if file and file.is_file()]
    if not found:
        return None
    job = read_job(max(found, key=lambda file: file.stat().st_mtime))
    job.run_dir = str(run.path.absolute())  # it may have been moved
    if job.scheduler == "slurm" and not job.place:
        job.place = _released_place(run)
    return job


def read_job(file: Path) -> Job:
    fields = read_versioned(file, FORMAT_VERSION)
    try:
        return Job(**{key: value for key, value in fields.items() if key != "format_version"})
    except TypeError:
        raise InputError(f"{file} is damaged. If its job has ended, delete it.") from None


def _released_place(run: RunFolder) -> dict[str, str]:
    """Version 0.1.0 recorded none for Slurm, but its script has any clusters that the profile named."""
    with suppress(OSError):
        script = (run.job / SLURM_SCRIPT).read_text(errors="replace")
        if found := re.search(r"^#SBATCH --clusters?=(\S+)$", script, re.MULTILINE):
            return {"clusters": found[1]}
    return {}
