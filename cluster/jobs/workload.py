"""A command, fitted to a profile and frozen into words that need no file."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from cluster.jobs.record import Job
from datamodules.storage.dataset import Dataset, is_dataset
from timbreworks.errors import InputError
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.provenance import without_secrets
from timbreworks.settings import flatten
from timbreworks.settings.fields import fields_of
from timbreworks.settings.origin import ORIGIN_KEY, Origin, keys_that_differ, origin_of, released_defaults

CPUS_PER_GPU = 4  # for the threads that load its batches


@dataclass(frozen=True)
class JobSize:
    nodes: int
    gpus: int  # on each node, as are the CPUs
    cpus: int


class Workload:
    """A subclass sets these, and gives the methods that raise."""

    kind: str
    run: RunFolder
    config: Any
    size: JobSize
    data: str | None

    @property
    def job_kind(self) -> str:
        return self.kind

    def words(self) -> list[str]:
        """The command, after `timbreworks`."""
        raise NotImplementedError

    def inputs(self) -> list[str]:
        """The files and folders that the job will read."""
        raise NotImplementedError

    def check_folder(self) -> None:
        """Refuse a folder that holds another run."""
        raise NotImplementedError

    def check_inputs(self) -> None:
        """Refuse what can be found out without writing anything."""
        raise NotImplementedError

    def claim(self) -> None:
        """Make the folder a run's. A corpus is left for the job to prepare: this may be a login node."""
        with self.run.claimed(self.kind, self.config):
            if self.data and is_dataset(self.data):
                self.run.check_data(Dataset(self.data).fingerprint)

    def is_finished(self) -> bool:
        raise NotImplementedError

    def identity(self) -> dict[str, Any]:
        fields = fields_of(self.config)
        kept = {key: value for key, value in flatten(self.config).items() if fields[key].role != "placement"}
        return json.loads(
            json.dumps(kept | {"the command": self.kind, "the data": self.data}, default=asdict)
        )

    def changes_from(self, job: Job) -> list[str]:
        """What the user has changed since that job was launched. A changed default of ours does not count."""
        now, first = origin_of(self.config), origin_in(job.words) or self._released_origin(job)
        is_same_preset = now.preset == first.preset
        predated = {key: field.before for key, field in fields_of(self.config).items()}
        ours = predated.keys() - now.keys - first.keys
        return [
            f"{key}: {job.identity.get(key)} -> {value}"
            for key, value in self.identity().items()
            if job.identity.get(key, predated.get(key)) != value
            and (key not in ours or (not is_same_preset and key in job.identity))
        ]

    def _released_origin(self, job: Job) -> Origin:
        """Version 0.1.0 recorded none, so it is what differs from that version's defaults."""
        task, preset = job.identity.get("task"), origin_of(self.config).preset
        released = released_defaults(task or self.kind)
        defaults = released["defaults"] | released["presets"].get(job.identity.get("preset", preset), {})
        if task:
            defaults = released["sweep"] | {f"base.{key}": value for key, value in defaults.items()}
        return Origin(preset, keys_that_differ(job.identity, defaults))


def setting_overrides(config: Any, prefix: str = "") -> list[str]:
    """One KEY=VALUE word for each top-level setting or block, which resolve to this very config.

    The last word says which of them the user gave, since only the job may be able to see the stored run.
    """
    values = asdict(config) | {ORIGIN_KEY: origin_of(config).to_json()}
    return [
        f"{prefix}{key}={value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)}"
        for key, value in values.items()
    ]


def origin_in(words: Sequence[str]) -> Origin | None:
    told = [word.partition("=")[2] for word in words if word.startswith(f"{ORIGIN_KEY}=")]
    return Origin.from_json(json.loads(told[0])) if told else None


def full_location(data: str) -> str:
    """A dataset's place, as a job in any folder finds it."""
    if without_secrets(data) != data:
        raise InputError(
            f"The address of {without_secrets(data)} holds a password or token, which the scheduler would "
            "store. Give the plain address, and the credentials in the environment."
        )
    return data if "://" in data else str(Path(data).absolute())


def check_printable(words: Sequence[str]) -> None:
    """A script's options and a manifest have no safe way to write the rest."""
    for word in words:
        if bad := next((letter for letter in word if not (letter.isprintable() or letter == "\u00a0")), None):
            raise InputError(f"{word[:80]!r} holds the character {bad!r}, which no job can carry. Rename it.")
