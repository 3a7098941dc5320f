"""A sweep's spec: its settings, and the checks that it passes whole before Ray starts."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from sweeps.space import grid_size, parse_space, rules
from timbreworks.audio.read import read_clip
from timbreworks.errors import InputError
from timbreworks.settings import Schema, flatten, read_yaml, setting
from timbreworks.transfer.config import TRANSFER, TransferConfig
from timbreworks.transfer.engine import Engine
from timbreworks.transfer.extractors import extractor_class

DEFAULT_SPACE = {
    "strength": {"uniform": [0.4, 0.9]},
    "loss.content_weight": {"loguniform": [0.1, 30.0]},
    "representation.gain": {"loguniform": [1.0, 100.0]},
    "extractor.kernel": {"choice": [3, 5, 11]},
}


@dataclass
class Pair:
    content: str = setting("", path=True)
    style: str = setting("", path=True)


@dataclass
class SweepConfig:
    task: Literal["transfer"] = "transfer"
    # The audio itself identifies a sweep, so its files may move.
    pairs: list[Pair] = setting([], role="placement")
    preset: str | None = None
    base: TransferConfig = field(default_factory=TransferConfig)
    space: dict[str, Any] | None = None
    trials: int = setting(16, role="grows", at_least=1, at_most=10_000)
    seed: int = setting(0, at_least=0, below=2**31)
    concurrency: int | None = setting(None, role="placement", at_least=1, at_most=1024)

    def check(self) -> None:
        """Also types the space's values, so that a stored spec compares equal to the one it came from."""
        if not self.pairs or not all(pair.content and pair.style for pair in self.pairs):
            raise InputError("pairs must list at least one {content: FILE, style: FILE}. Add it to the spec.")
        self.space = parse_space(self.space or {}, TRANSFER)

    def trial_config(self, settings: Mapping[str, Any]) -> TransferConfig:
        return TRANSFER.combine(flatten(self.base), settings)


SWEEP = Schema(SweepConfig)


def resolve_spec(spec: Path | Mapping[str, Any], overrides: Mapping[str, Any]) -> SweepConfig:
    given = SWEEP.parse(spec) | SWEEP.parse(overrides)
    preset = TRANSFER.preset_file(given.get("preset"))
    # The thread count changes rounding, so it is pinned: best.yaml then gives best.wav to the bit.
    beneath = {"base": {"threads": 1, **(read_yaml(preset) if preset else {})}}
    fixed = {key.removeprefix("base.") for key in given if key.startswith("base.")}
    space = given.get("space") or {key: rule for key, rule in DEFAULT_SPACE.items() if key not in fixed}
    if not space:
        raise InputError("base fixes every setting of the default space. Give a space of your own.")
    folder = spec.parent if isinstance(spec, Path) else Path()
    config = SWEEP.combine(beneath, given, {"space": parse_space(space, TRANSFER, folder)})
    size = grid_size(config.space or {})
    if config.trials < size:
        raise InputError(f"trials is {config.trials}, but the grid has {size} points. Raise it.")
    if all(name == "grid" for _, name, _ in rules(config.space or {})):
        config.trials = size  # any more would repeat
    return config


def check_inputs(config: SweepConfig) -> str:
    """Try the settings on every pair, and each value of the space. Returns the audio's fingerprint."""
    first = {key: values[0] for key, _, values in rules(config.space or {})}
    for key, _, values in rules(config.space or {}):
        for value in values:
            extractor_class(config.trial_config(first | {key: value}).extractor.name)
    trial, fingerprint = config.trial_config(first), hashlib.sha256()
    for pair in config.pairs:
        content, style = (
            read_clip(path, max_seconds=trial.max_seconds) for path in (pair.content, pair.style)
        )
        Engine(trial, [style], content.seconds, content)
        for path in (pair.content, pair.style):
            with Path(path).open("rb") as file:
                fingerprint.update(hashlib.file_digest(file, "sha256").digest())
    return fingerprint.hexdigest()
