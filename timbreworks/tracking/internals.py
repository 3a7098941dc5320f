"""The two things that wandb has no public way to do. tests/timbreworks/test_wandb_internals.py names each."""

import json
import re
from pathlib import Path
from typing import Any

import wandb
from wandb.proto import wandb_internal_pb2

from timbreworks.tracking.sources import Tail

_FAILED_UPLOAD = re.compile(
    "filestream: fatal error|file transfer: upload|runfiles: CreateRunFiles"
    "|runupserter: failed to upload|sender: failed to (log|upload)"
)


class FailedUploads:
    """wandb's service gives up on data that is refused, and `finish` returns as ever. Only its log tells."""

    def __init__(self, run: wandb.Run) -> None:
        self._log = Tail(Path(run.settings.log_internal))
        self._first: str | None = None

    def first(self) -> str | None:
        for entry in self._log.new_rows():
            if not self._first and entry["level"].startswith("ERROR") and _FAILED_UPLOAD.match(entry["msg"]):
                self._first = f"{entry['msg']} {entry.get('error', '')}".strip()
        return self._first


def log_system(run: wandb.Run, seconds: float, values: dict[str, float]) -> None:
    """One sample for the System tab, at its Unix time.

    wandb's own monitor would see one node, and only while it sends. It may also probe a cloud's metadata.
    """
    records: Any = wandb_internal_pb2
    interface: Any = run._interface
    items = [records.StatsItem(key=name, value_json=json.dumps(value)) for name, value in values.items()]
    sample = records.StatsRecord(item=items)
    sample.timestamp.FromMilliseconds(round(1000 * seconds))
    interface._publish(records.Record(stats=sample))
