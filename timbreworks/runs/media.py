"""The audio in a run folder: a sample set for each saved step or trial, and copies of a sweep's inputs."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import chain, count, islice
from pathlib import Path
from typing import Any

import numpy as np

from timbreworks.audio.clip import Clip
from timbreworks.audio.read import read_clip
from timbreworks.audio.write import write_clip
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.trials import StoredTrial, TrialStore, audio_name, ranked, stored_trials

AUDIO_TYPES = {
    ".wav": "audio/wav",
    ".flac": "audio/flac",
    ".ogg": "audio/ogg",
    ".opus": "audio/ogg",
    ".mp3": "audio/mpeg",
    ".m4a": "audio/mp4",
}
_STEP = re.compile(r"step-([0-9]+)")


@dataclass(frozen=True)
class Sound:
    name: str
    path: Path


@dataclass(frozen=True)
class Output(Sound):
    sources: tuple[Sound, ...] = ()  # what it was made from, beginning with its original


@dataclass(frozen=True)
class SampleSet:
    name: str
    outputs: list[Output]


def sample_sets_of(
    run: RunFolder, kind: str | None, settings: Mapping[str, Any], at_most: int | None = None
) -> list[SampleSet]:
    """A sweep's best trial comes first, as does a training run's latest step."""
    trials = ranked(stored_trials(run)) if kind == "sweep" else []
    sample_sets = chain((trial_sample_set(run, settings, trial) for trial in trials), media_sample_sets(run))
    return list(islice((sample_set for sample_set in sample_sets if sample_set.outputs), at_most))


def media_sample_sets(run: RunFolder) -> Iterator[SampleSet]:
    """The saved steps from the latest back, and then any folders that the user has put beside them."""
    folders = sorted(run.media.glob("[!.]*/"))
    steps = [(f"Step {int(found[1]):,}", path) for path in folders if (found := _STEP.fullmatch(path.name))]
    others = [(f"media/{path.name}", path) for path in folders if not _STEP.fullmatch(path.name)]
    for name, path in [*reversed(steps), *others]:
        if outputs := _outputs_in(path):
            yield SampleSet(name, outputs)


def trial_sample_set(run: RunFolder, settings: Mapping[str, Any], trial: StoredTrial) -> SampleSet:
    pairs, outputs = len(settings.get("pairs", ())), []
    for place in range(max(pairs, 1)):
        ending = f" {place + 1}" if place else ""
        if pairs:
            sources = [Sound(role + ending, input_copy(run, role, place)) for role in ("content", "style")]
        elif files := settings.get("sources"):
            sources = [Sound(f"source {at + 1}", input_copy(run, "source", at)) for at in range(len(files))]
        else:
            sources = [Sound("original", trial.folder / "original.wav")]
        if (path := trial.folder / audio_name("audio", place)).exists():
            is_kept = all(source.path.exists() for source in sources)
            outputs.append(Output("result" + ending, path, tuple(sources) if is_kept else ()))
    return SampleSet(f"Trial {trial.number}", outputs)


def held_out_sample_set(run: RunFolder) -> SampleSet | None:
    """The winner's result on each held-out case, with the preset's to hold it against."""
    folder, outputs = TrialStore(run.path).held_out_folder, []
    for case in count():
        preset, best = (folder / name / audio_name("audio", case) for name in ("preset", "best"))
        if not preset.exists() or not best.exists():
            break
        ending = f" {case + 1}" if case else ""
        outputs.append(Output("best" + ending, best, (Sound("preset" + ending, preset),)))
    return SampleSet("Held out", outputs) if outputs else None


def _outputs_in(folder: Path) -> list[Output]:
    files = sorted(path for path in folder.glob("[!.]*") if path.suffix.lower() in AUDIO_TYPES)
    sounds = {path.stem: Sound(path.stem, path) for path in files}
    sources = {
        name: tuple(original for other, original in reversed(sounds.items()) if _is_made_from(name, other))[
            :1
        ]
        for name in sounds
    }
    originals = {source.name for found in sources.values() for source in found}
    return [
        Output(name, sound.path, sources[name]) for name, sound in sounds.items() if name not in originals
    ]


def _is_made_from(name: str, original: str) -> bool:
    is_named_after = name.startswith(f"{original}-to-") or name == f"{original}-again"
    return is_named_after or (name, original) == ("reconstruction", "original")


def input_copy(run: RunFolder, role: str, place: int) -> Path:
    """`role` is content, style or source, and `place` counts from 0."""
    return run.path / "inputs" / (f"{role}-{place + 1}.wav" if place else f"{role}.wav")


def keep_inputs(run: RunFolder, spec: Mapping[str, Any]) -> None:
    """So that the folder alone is enough to judge a trial by ear. Any browser plays WAV."""
    cases = spec.get("pairs") or [{"source": source} for source in spec.get("sources", ())]
    for place, case in enumerate(cases):
        for role, path in case.items():
            if not (copy := input_copy(run, role, place)).exists():
                clip = read_clip(path, max_seconds=float("inf"))
                write_clip(copy, Clip(clip.samples / max(np.abs(clip.samples).max(), 1), clip.sample_rate))
