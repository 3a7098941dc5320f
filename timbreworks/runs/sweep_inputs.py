"""A sweep's own copies of its recordings, so that its folder alone is enough to judge a trial by ear."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from timbreworks.audio.clip import Clip
from timbreworks.audio.read import read_clip
from timbreworks.audio.write import write_clip
from timbreworks.runs.folder import RunFolder


def input_copy(run: RunFolder, role: str, place: int) -> Path:
    """`role` is content, style or source, and `place` counts from 0."""
    return run.path / "inputs" / (f"{role}-{place + 1}.wav" if place else f"{role}.wav")


def keep_inputs(run: RunFolder, spec: Mapping[str, Any]) -> None:
    """For the sweep's writer, once it knows that the recordings are the run's. Any browser plays WAV."""
    cases = spec.get("pairs") or [{"source": source} for source in spec.get("sources", ())]
    for place, case in enumerate(cases):
        for role, path in case.items():
            if not (copy := input_copy(run, role, place)).exists():
                clip = read_clip(path, max_seconds=float("inf"))
                write_clip(copy, Clip(clip.samples / max(np.abs(clip.samples).max(), 1), clip.sample_rate))
