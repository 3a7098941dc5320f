"""A model card in Markdown, with the header that the Hugging Face Hub reads."""

import re
import shlex
from pathlib import Path
from typing import Any

import yaml

from timbreworks.audio.pitch import note_name
from timbreworks.progress import cell

_USES = {
    "timbre": ("audio-to-audio", "timbreworks resynth {} singing.wav -o out.wav"),
    "translator": ("audio-to-audio", "timbreworks translate {} music.wav --to DOMAIN -o out.wav"),
    "classifier": ("audio-classification", "timbreworks classify {} sound.wav"),
}


def model_card(description: dict[str, Any], file: Path, facts: dict[str, Any]) -> str:
    kind, record, licence = description["kind"], description.get("record", {}), description.get("licence")
    tag, command = _USES.get(kind, (None, "timbreworks evaluate {} --data FOLDER"))
    header = {"library_name": "timbreworks", "pipeline_tag": tag}
    if licence:  # the Hub takes its own identifiers only
        header["license"] = licence.lower() if re.fullmatch(r"[\w.-]+", licence) else "other"
    pitches = description.get("pitch_range")
    about = {
        "Kind": kind,
        "Credits": description.get("credits"),
        "Licence": licence,
        "Pitch range": pitches and " to ".join(map(note_name, pitches)),
        "Classes": description.get("classes"),
        "Domains": description.get("domains"),
        "Steps trained": (record.get("result") or {}).get("exported_step"),
        "Trained on": record.get("device"),
        "Finished": record.get("updated"),
        "Dataset fingerprint": record.get("dataset_fingerprint"),
        "Versions": [f"{name} {number}" for name, number in record.get("versions", {}).items() if number],
    } | {name.replace("_", " ").capitalize(): value for name, value in facts.items()}
    parts = [
        f"---\n{yaml.safe_dump({k: v for k, v in header.items() if v})}---",
        f"# {_code(file.name)}",
        _list(about),
    ]
    if file.suffix.lower() == ".safetensors":
        parts += ["## Use", _fenced(command.format(shlex.quote(file.name)), "sh")]
    if figures := description.get("figures"):
        parts += ["## Figures", _list({_code(name): value for name, value in figures.items()})]
    if settings := description.get("settings") or description.get("config"):
        parts += [
            "## Settings",
            _fenced(yaml.safe_dump(settings, sort_keys=False, allow_unicode=True), "yaml"),
        ]
    return "\n\n".join(parts) + "\n"


def _list(values: dict[str, Any]) -> str:
    listed = {
        name: value if isinstance(value, list) else [value]
        for name, value in values.items()
        if value or value == 0
    }
    return "\n".join(
        f"- {name}: {', '.join(_code(cell(item)) for item in items)}" for name, items in listed.items()
    )


def _code(text: str) -> str:
    """Whatever a user's text holds, it is shown as it is."""
    ticks, space = _ticks(text, 1), " " * ("`" in text)
    return f"{ticks}{space}{' '.join(text.split())}{space}{ticks}"


def _fenced(text: str, language: str) -> str:
    return f"{_ticks(text, 3)}{language}\n{text.rstrip()}\n{_ticks(text, 3)}"


def _ticks(text: str, least: int) -> str:
    return "`" * max([least, *(len(run) + 1 for run in re.findall("`+", text))])
