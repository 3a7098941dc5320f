"""A run's folder: its record, its settings, and the rule for continuing it."""

import hashlib
import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from timbreworks.errors import InputError, Stopped, TimbreworksError, describe
from timbreworks.files import PathLike, write_json, write_text
from timbreworks.runs.events import record_ending, record_event
from timbreworks.runs.lock import check_ours_or_empty, sole_writer
from timbreworks.runs.logs import copied_to, note
from timbreworks.runs.metrics_log import MetricsLog
from timbreworks.runs.provenance import provenance, scrubbed
from timbreworks.settings import Schema, changed_settings, to_yaml
from timbreworks.settings.origin import Origin, origin_of
from timbreworks.settings.schema import Config, with_stored
from timbreworks.text_files import read_versioned

FORMAT_VERSION = 1


class RunFolder:
    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        self.record_file = self.path / "run.json"
        self.config_file = self.path / "config.yaml"
        self.model_file = self.path / "model.safetensors"
        self.log_file = self.path / "run.log"
        self.job = self.path / "job"  # what `launch` froze, and the scheduler's logs
        self.checkpoints = self.path / "checkpoints"
        self.events = self.path / "events"
        self.system = self.path / "system"
        self.media = self.path / "media"
        self.metrics = MetricsLog(self.path / "metrics.jsonl")

    def record(self, kind: str | None = None) -> dict[str, Any]:
        if not self.record_file.is_file():
            raise InputError(f"{self.path} is not a run folder: it has no run.json. Check the path.")
        record = read_versioned(self.record_file, FORMAT_VERSION)
        if kind and record.get("kind") != kind:
            raise InputError(f"{self.path} holds a {record.get('kind')} run. Name a {kind} run's folder.")
        return record

    def update(self, **fields: Any) -> None:
        write_json(self.record_file, self.record() | fields | {"updated": _now()})

    def log_files(self) -> list[Path]:
        """Ray's, the run's own, and then a scheduler's, oldest first."""
        files = [self.path / "ray.log", self.log_file, *sorted(self.job.glob("*.log"))]
        return [file for file in files if file.is_file() and file.stat().st_size]

    def has_begun(self, kind: str | None = None) -> bool:
        """Whether the folder holds settings that bind whoever continues it."""
        return self.record_file.exists() and self.record(kind)["status"] != "new"

    def origin(self) -> Origin | None:
        """None for a run of version 0.1.0."""
        return Origin.from_json(self.record().get("origin"))

    def continued(self, kind: str, config: Config, schema: Schema[Any]) -> Config:
        """`config`, with this run's stored values in place of defaults and presets that we changed."""
        if not self.has_begun(kind):
            return config
        return with_stored(config, schema, kind, schema.stored(self.config_file), self.origin())

    def check_settings(self, kind: str, config: Any, read: Callable[[Path], Any] | None = None) -> None:
        """Refuse a folder that holds anything but this very run, or a shorter form of it.

        `read` is for settings that take more than their schema to resolve.
        """
        check_ours_or_empty(self.path, self.record_file.name)
        if not self.has_begun(kind):
            return
        stored = (read or Schema(type(config)).stored)(self.config_file)
        if changes := changed_settings(stored, config):
            raise InputError(
                f"{self.path} holds a run with other settings:\n  " + "\n  ".join(changes) + "\n"
                "Give the old settings to continue it, or choose another run folder."
            )

    def check_data(self, fingerprint: str) -> None:
        if self.record().get("dataset_fingerprint", fingerprint) != fingerprint:
            raise InputError(
                f"{self.path} holds a run on other data. Give the same data to continue it, or choose "
                "another run folder."
            )

    @contextmanager
    def claimed(self, kind: str, config: Any, read: Callable[[Path], Any] | None = None) -> Iterator[None]:
        """Hold the lock. Until `running` is entered a new run has no settings, so a refusal binds nobody."""
        self.check_settings(kind, config, read)
        with sole_writer(self.path):
            self.check_settings(kind, config, read)
            if not self.record_file.exists():
                record = {"format_version": FORMAT_VERSION, "kind": kind, "status": "new", "created": _now()}
                write_json(self.record_file, record)
            yield

    @contextmanager
    def running(self, config: Any, fingerprint: str, **details: Any) -> Iterator[None]:
        """Record the start, and then how the block ended. Call it inside `claimed`."""
        self.check_data(fingerprint)
        # The first command's stands, since a later one may spell everything out, as config.yaml does.
        origin = self.origin() if self.has_begun() else origin_of(config)
        write_text(self.config_file, to_yaml(config))
        config_hash = hashlib.sha256(json.dumps(asdict(config), sort_keys=True).encode()).hexdigest()
        self.update(
            status="running",
            error=None,
            config_hash=config_hash,
            origin=origin and origin.to_json(),
            dataset_fingerprint=fingerprint,
            **details,
            **provenance(),
        )
        record_event(self, "start", self.record().get("job") or "")
        try:
            with copied_to(self.log_file):
                yield
        except BaseException as error:
            note(self.log_file, f"error: {describe(error)}")
            record_ending(self, error)
            status = "stopped" if isinstance(error, Stopped | KeyboardInterrupt) else "failed"
            with suppress(TimbreworksError):  # on a full disk, the first error is the one to show
                self.update(status=status, error=scrubbed(describe(error)))
            raise
        record_event(self, "finish")
        self.update(status="finished")


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
