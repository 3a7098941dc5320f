"""Making a test from chosen outputs. Its clips differ in nothing but their sound."""

import hashlib
import itertools
import secrets
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from timbreworks.audio.clip import Clip
from timbreworks.audio.level import WORKING_RMS, at_rate_and_rms
from timbreworks.audio.read import read_clip
from timbreworks.audio.write import write_clip
from timbreworks.dashboard.listening.loudness import RATE, loudness_lufs
from timbreworks.dashboard.listening.storage import (
    LINE_UP,
    ORIGINAL,
    RATINGS,
    Group,
    ListeningTest,
    ListeningTests,
    Stimulus,
    now,
)
from timbreworks.errors import InputError, unknown_name
from timbreworks.files import check_writable_folder
from timbreworks.runs.media import Output

_MAX_OUTPUTS = 200
_TARGET_LUFS, _MAX_PEAK = -23.0, 0.89  # as in EBU R 128
_MAX_SECONDS, _FADE_SECONDS = 15, 0.01


@dataclass(frozen=True)
class Choice:
    system: str
    output: Output


def build_test(tests: ListeningTests, title: str, study: str, choices: Sequence[Choice]) -> ListeningTest:
    _check(study, choices)
    try:
        check_writable_folder(tests.folder)
    except InputError:
        raise InputError(f"Cannot write in {tests.folder}. Start the dashboard with --tests DIR.") from None
    groups, files = _grouped(choices)
    # One gain for each clip and no limiter, which would alter some systems more than others. So the target
    # falls until the peakiest clip fits.
    measured = [(loudness, np.abs(samples).max()) for _, samples, loudness in _prepared(files)]
    target = min(
        _TARGET_LUFS, *(loudness + 20 * float(np.log10(_MAX_PEAK / peak)) for loudness, peak in measured)
    )
    key, seed = secrets.token_urlsafe(16), secrets.token_hex(16)
    title = title.strip() or study.capitalize()
    test = ListeningTest(tests.new_folder(), title, study, now(), key, seed, round(target, 2), groups)
    for stimulus, samples, loudness in _prepared(files):
        samples *= 10 ** ((target - loudness) / 20)
        samples *= 10 ** ((target - loudness_lufs(samples)) / 20)  # at another level, other pauses are gated
        write_clip(test.audio(stimulus), Clip(samples, RATE))
    test.save()  # last: without it, the folder is no test
    return test


def _check(study: str, choices: Sequence[Choice]) -> None:
    if study not in (RATINGS, LINE_UP):
        raise unknown_name("study", study, (RATINGS, LINE_UP))
    if not 0 < len(choices) <= _MAX_OUTPUTS:
        raise InputError(f"A test takes from 1 to {_MAX_OUTPUTS} outputs, and {len(choices)} are ticked.")
    for choice in choices:
        if study == LINE_UP and not choice.output.sources:
            raise InputError(
                f"{choice.output.name} of {choice.system} has no original to stand beside in a line-up. "
                "Untick it, or choose ratings."
            )


def _grouped(choices: Sequence[Choice]) -> tuple[list[Group], list[dict[Stimulus, Path]]]:
    """Outputs of one recording come together, whichever run holds it. Also gives each group's files."""
    found: dict[object, tuple[Group, dict[Stimulus, Path]]] = {}
    numbers = itertools.count()
    for choice in choices:
        source = choice.output.sources[0] if choice.output.sources else None
        identity = hashlib.sha256(read_clip(source.path).samples.tobytes()).digest() if source else choice
        if identity not in found:
            originals = {Stimulus(next(numbers), ORIGINAL, source.name): source.path} if source else {}
            found[identity] = Group(next(iter(originals), None), []), originals
        group, files = found[identity]
        group.outputs.append(Stimulus(next(numbers), choice.system, choice.output.name))
        files[group.outputs[-1]] = choice.output.path
    return [group for group, _ in found.values()], [files for _, files in found.values()]


def _prepared(groups: list[dict[Stimulus, Path]]) -> Iterator[tuple[Stimulus, np.ndarray, float]]:
    """Each clip and its loudness, at one rate, and as long as the shortest in its group."""
    for files in groups:
        seconds = min(_MAX_SECONDS, *(read_clip(path, min_seconds=0.1).seconds for path in files.values()))
        frames, fade = int(seconds * RATE), np.linspace(0, 1, int(_FADE_SECONDS * RATE), dtype=np.float32)
        for stimulus, path in files.items():
            samples = at_rate_and_rms(read_clip(path), RATE, WORKING_RMS)[:frames]
            samples[: len(fade)] *= fade
            samples[-len(fade) :] *= fade[::-1]
            if not np.isfinite(loudness := loudness_lufs(samples)):
                raise InputError(f"{path} is silent for its first {seconds:.3g} s. Leave it out.")
            yield stimulus, samples, loudness
