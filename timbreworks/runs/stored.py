"""Reading a run's files without the schemas that wrote them, and without trusting them to be whole."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml

from timbreworks.errors import InputError
from timbreworks.runs.folder import RunFolder
from timbreworks.text_files import read_text

# Every scalar stays text, as it is to be shown. libyaml, where PyYAML has it, is far faster.
_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)


def stored_settings(run: RunFolder) -> dict[str, Any]:
    """config.yaml by dotted key. A run that has not begun has none."""
    if not is_inside(run, run.config_file):
        return {}
    try:
        settings = yaml.load(read_text(run.config_file), _LOADER)
    except yaml.YAMLError:
        settings = None
    if not isinstance(settings, dict):
        raise InputError(f"{run.config_file} is damaged. Restore the file.")
    return dict(_dotted(settings))


def as_text(value: Any) -> str:
    """A setting as it would be typed."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {as_text(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(as_text, value)) + "]"
    return value if isinstance(value, str) else json.dumps(value)


def number(value: Any) -> float | None:
    """None for anything but a finite number, or the text of one."""
    try:
        return None if isinstance(value, bool) or not math.isfinite(found := float(value)) else found
    except (TypeError, ValueError, OverflowError):
        return None


def metric_rows(lines: Iterable[bytes]) -> Iterator[dict[str, Any]]:
    """The lines of metrics.jsonl that are whole."""
    for line in lines:
        try:
            row = json.loads(line.decode())
        except ValueError:
            continue
        if isinstance(row, dict) and type(row.get("step")) is int and 0 <= row["step"] < 2**53:
            yield row


def is_inside(run: RunFolder, path: Path) -> bool:
    """Whether it is a file of the run's own, and no link to one elsewhere."""
    try:
        if path.parent == run.path and not path.is_symlink():  # the usual case, at a fraction of the cost
            return path.is_file()
        return path.is_file() and path.resolve().is_relative_to(run.path.resolve())
    except (OSError, ValueError):
        return False


def file_stamp(path: Path) -> str:
    """It changes when the file does."""
    try:
        facts = path.stat()
    except OSError:
        return ""
    return f"{facts.st_ino}-{facts.st_ctime_ns}-{facts.st_size}"


def _dotted(block: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in block.items():
        if isinstance(value, dict) and value:
            yield from _dotted(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value
