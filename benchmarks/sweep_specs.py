"""Sweep specs on excerpts of the real recordings."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from benchmarks.recordings import excerpt
from timbreworks.audio.clip import Clip
from timbreworks.audio.write import write_clip

Pairs = Sequence[tuple[str, str]]


def write_spec(
    folder: Path, pairs: Pairs, seconds: float, held_out: Pairs = (), rate: int | None = None, **settings: Any
) -> Path:
    for name in {name for pair in (*pairs, *held_out) for name in pair}:
        clip = excerpt(name, seconds)
        write_clip(folder / f"{name}.wav", Clip(clip.at_rate(rate), rate) if rate else clip)
    files = {
        key: [{"content": f"{content}.wav", "style": f"{style}.wav"} for content, style in listed]
        for key, listed in (("pairs", pairs), ("held_out", held_out))
    }
    (folder / "sweep.yaml").write_text(yaml.safe_dump({"task": "transfer", **files, **settings}))
    return folder / "sweep.yaml"
