"""A model as one file that stands in for its run: with the settings, and what may be shared of the record."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml

from timbreworks.files import write_json, write_text
from timbreworks.model_names import model_path
from timbreworks.runs.folder import FORMAT_VERSION, RunFolder
from timbreworks.text_files import read_text

# The rest of a record and these settings name its owner's paths, accounts and code.
_SHARED = ("kind", "created", "updated", "versions", "commit", "device", "dataset_fingerprint", "result")
_PRIVATE = {"trainer": ("init_from", "callbacks", "loggers"), "wandb": ("entity", "project"), "": ("add_to",)}


def full_description(source: Path) -> dict[str, Any]:
    """A model file's description, with `settings`, `record` and `figures` from the run that it lies in."""
    description, run = _description(source), _run_of(model_path(source))
    if "record" in description or run is None or run.record()["kind"] == "sweep":
        return description
    record = {key: value for key, value in run.record().items() if key in _SHARED}
    step = (record.get("result") or {}).get("exported_step")
    rows = [row for row in run.metrics.rows() if row["step"] == step]
    figures = {name: value for row in rows for name, value in row.items() if name.startswith("val_")}
    added = {"record": record, "figures": figures}
    if "config" in description:  # a user's own model is rebuilt from it
        return description | added | {"config": _without_private(description["config"])}
    settings = yaml.safe_load(read_text(run.config_file)) if run.config_file.is_file() else {}
    return description | added | {"settings": _without_private(settings)}


@contextmanager
def as_run(given: Path) -> Iterator[RunFolder]:
    """A run folder as it is, or a temporary one around a model's file or name."""
    path = model_path(given)
    own = _run_of(path)
    if own or not path.is_file():
        yield own or RunFolder(path)
        return
    description = _description(path)
    with tempfile.TemporaryDirectory(prefix="timbreworks-") as scratch:
        run = RunFolder(Path(scratch, given.name))
        record = {"kind": description["kind"], "dataset_fingerprint": ""} | description.get("record", {})
        write_json(
            run.record_file,
            record | {"format_version": FORMAT_VERSION, "status": "finished", "one_file": str(given)},
        )
        settings = (
            description.get("settings") or description.get("config") or {"model": description.get("model")}
        )
        write_text(run.config_file, yaml.safe_dump(settings))
        if figures := description.get("figures"):
            run.metrics.append({"step": (record.get("result") or {}).get("exported_step", 0)} | figures)
        run.model_file.symlink_to(path.absolute())
        yield run


def _description(path: Path) -> dict[str, Any]:
    from timbreworks.runs.model_file import read_description  # it imports torch, which `runs` does without

    return read_description(path)


def _run_of(path: Path) -> RunFolder | None:
    run = RunFolder(path.parent if path.is_file() else path)
    return run if run.record_file.is_file() and path in (run.path, run.model_file) else None


def _without_private(settings: dict[str, Any]) -> dict[str, Any]:
    kept = {key: dict(value) if isinstance(value, dict) else value for key, value in settings.items()}
    for section, keys in _PRIVATE.items():
        for key in keys:
            (kept.get(section, {}) if section else kept).pop(key, None)
    return kept
