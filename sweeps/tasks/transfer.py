"""Sweeping `transfer` over pairs of recordings."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar

from sweeps.search.objectives import LeadOverMixing, balance
from sweeps.specs.config import SweepConfig
from sweeps.specs.space import Settings
from sweeps.tasks.base import Scores
from sweeps.tasks.optimisation import Case, OptimisationTask
from timbreworks.audio.clip import Clip
from timbreworks.errors import InputError
from timbreworks.metrics.scores import SCORE_VERSION
from timbreworks.optimisation.config import SPECTROGRAM_SETTINGS, TRANSFER, TransferConfig
from timbreworks.optimisation.jobs import Result, read_content, scorer_for, transfer_clip, transfer_engine
from timbreworks.optimisation.optimise import Watch
from timbreworks.settings import setting


@dataclass
class Pair:
    content: str = setting("", path=True)
    style: str = setting("", path=True)


@dataclass
class TransferSweep(SweepConfig):
    # The audio itself identifies a sweep, so its files may move.
    pairs: list[Pair] = setting([], role="placement")
    held_out: list[Pair] = setting([], role="placement")
    score_version: int = setting(SCORE_VERSION, before=1, at_least=1, at_most=SCORE_VERSION)
    base: TransferConfig = field(default_factory=TransferConfig)


class TransferTask(OptimisationTask):
    config_type = TransferSweep
    job = TRANSFER
    columns = ("style_score", "content_score", "rhythm", "pitch", "notes", "smoothness")
    front: ClassVar = {"style_score": 1, "content_score": 1}

    @classmethod
    def complete(cls, config: TransferSweep, folders: Mapping[str, Path]) -> None:
        if not config.pairs or not all(pair.content and pair.style for pair in config.pairs):
            raise InputError("pairs must list at least one {content: FILE, style: FILE}. Add it to the spec.")
        for pair in config.held_out:
            if not (pair.content and pair.style) or pair in config.pairs:
                raise InputError("held_out takes {content: FILE, style: FILE} that are not in pairs. Fix it.")
        if config.base.start == "auto" and not config.base.optimises_gains:
            config.base.start = "matched"  # which it would be anyway, and the default space goes by `start`

    @property
    def score_names(self) -> list[str]:
        absent = ("notes", "smoothness") if self.config.score_version == 1 else ()
        return [name for name in super().score_names if name not in absent]

    def trial_config(self, settings: Settings) -> TransferConfig:
        """Where a spectrogram's settings are searched, trials that draw their defaults use them too."""
        config = super().trial_config(settings)
        if config.start == "auto" and any(key.startswith(SPECTROGRAM_SETTINGS) for key in settings):
            config.start = "matched"
        return config

    def cases(self, held_out: bool = False) -> list[Case]:
        return [
            [pair.content, pair.style] for pair in (self.config.held_out if held_out else self.config.pairs)
        ]

    def check_clips(self, config: TransferConfig, clips: list[Clip]) -> None:
        transfer_engine(config, clips[0], clips[1:], self.memo)

    def make(self, config: TransferConfig, clips: list[Clip], output: Path, watch: Watch) -> Result:
        content, channels = clips[0], clips[:1]
        if config.channels == "keep":
            channels = read_content(content.name, None, "keep", config.max_seconds)[1]
        version = self.config.score_version
        return transfer_clip(config, content, channels, clips[1:], output, self.memo, watch, version)

    def score(self, config: TransferConfig, clips: list[Clip], audio: Clip, result: Result | None) -> Scores:
        content, style = clips
        scorer = scorer_for(content, [style], config.loss.blend, self.memo, self.config.score_version)
        scores = (result and result.scores) or scorer(audio)
        score = balance(scores.style_score, scores.content_score)
        if scorer.version == 1:
            score = self.memo.get(("mixing", *clips), None, lambda: LeadOverMixing(content, style, scorer))(
                scores
            )
        columns = {name: getattr(scores, name) for name in self.columns}
        return {"score": score} | {name: value for name, value in columns.items() if value is not None}

    def input_audio(self, folder: Path) -> dict[str, Path]:
        return dict(zip(("Content", "Style"), map(Path, self.cases()[0]), strict=True))
