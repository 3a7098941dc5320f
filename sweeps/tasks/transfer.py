"""Sweeping `transfer` over pairs of recordings."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import ClassVar

from sweeps.search.objectives import LeadOverMixing
from sweeps.specs.config import SweepConfig
from sweeps.tasks.base import Scores
from sweeps.tasks.optimisation import Case, OptimisationTask
from timbreworks.audio.clip import Clip
from timbreworks.errors import InputError
from timbreworks.optimisation.config import TRANSFER, TransferConfig
from timbreworks.optimisation.engine import Engine, Watch
from timbreworks.optimisation.jobs import Result, judge_of, run_transfer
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
    base: TransferConfig = field(default_factory=TransferConfig)


class TransferTask(OptimisationTask):
    config_type = TransferSweep
    job = TRANSFER
    columns = ("style_score", "content_score", "rhythm", "pitch")
    front: ClassVar = {"style_score": 1, "content_score": 1}

    @classmethod
    def complete(cls, config: TransferSweep, folders: Mapping[str, Path]) -> None:
        if not config.pairs or not all(pair.content and pair.style for pair in config.pairs):
            raise InputError("pairs must list at least one {content: FILE, style: FILE}. Add it to the spec.")
        for pair in config.held_out:
            if not (pair.content and pair.style) or pair in config.pairs:
                raise InputError(
                    "held_out takes {content: FILE, style: FILE} that are not in pairs. Mend it."
                )

    def cases(self, held_out: bool = False) -> list[Case]:
        return [
            [pair.content, pair.style] for pair in (self.config.held_out if held_out else self.config.pairs)
        ]

    def build_engine(self, config: TransferConfig, clips: list[Clip]) -> Engine:
        return Engine(config, clips[1:], clips[0].seconds, clips[0], self.memo)

    def make(self, config: TransferConfig, clips: list[Clip], output: Path, watch: Watch) -> Result:
        return run_transfer(config, clips[0], clips[1:], output, memo=self.memo, watch=watch)

    def judge(self, config: TransferConfig, clips: list[Clip], audio: Clip, result: Result | None) -> Scores:
        content, style = clips
        judge = judge_of(content, [style], config.loss.blend, self.memo)
        lead = self.memo.get(("mixing", content, style), None, lambda: LeadOverMixing(content, style, judge))
        scores = (result and result.scores) or judge(audio)
        return {"score": lead(scores), **asdict(scores)}

    def heard(self, folder: Path) -> dict[str, Path]:
        return dict(zip(("Content", "Style"), map(Path, self.cases()[0]), strict=True))
