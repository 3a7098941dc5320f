"""Sweep specs on excerpts of the real recordings."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from benchmarks.recordings import excerpt
from timbreworks.audio.write import write_clip

Pairs = Sequence[tuple[str, str]]


def write_spec(folder: Path, pairs: Pairs, seconds: float, held_out: Pairs = (), **settings: Any) -> Path:
    """Of the matched start under score version 1, whose trials are the same from release to release."""
    settings |= {"score_version": 1, "base": settings.get("base", {}) | {"start": "matched"}}
    for name in {name for pair in (*pairs, *held_out) for name in pair}:
        write_clip(folder / f"{name}.wav", excerpt(name, seconds))
    files = {
        key: [{"content": f"{content}.wav", "style": f"{style}.wav"} for content, style in listed]
        for key, listed in (("pairs", pairs), ("held_out", held_out))
    }
    (folder / "sweep.yaml").write_text(yaml.safe_dump({"task": "transfer", **files, **settings}))
    return folder / "sweep.yaml"
