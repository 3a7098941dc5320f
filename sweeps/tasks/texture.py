"""Sweeping `texture`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar

from sweeps.search.objectives import balance
from sweeps.specs.config import SweepConfig
from sweeps.tasks.base import Scores
from sweeps.tasks.optimisation import Case, OptimisationTask
from timbreworks.audio.clip import Clip
from timbreworks.errors import InputError
from timbreworks.metrics.texture_scores import TextureScorer
from timbreworks.optimisation.config import TEXTURE, TextureConfig
from timbreworks.optimisation.jobs import Result, run_texture
from timbreworks.optimisation.optimise import Watch
from timbreworks.optimisation.spectrogram.engine import SpectrogramEngine
from timbreworks.settings import setting


@dataclass
class TextureSweep(SweepConfig):
    sources: list[str] = setting([], role="placement", path=True)
    held_out: list[str] = setting([], role="placement", path=True)
    seconds: float = setting(5.0, above=0)
    base: TextureConfig = field(default_factory=TextureConfig)


class TextureTask(OptimisationTask):
    config_type = TextureSweep
    job = TEXTURE
    columns = ("style_score", "novelty")
    front: ClassVar = {"style_score": 1, "novelty": 1}

    @classmethod
    def complete(cls, config: TextureSweep, folders: Mapping[str, Path]) -> None:
        if not config.sources:
            raise InputError("sources must list at least one audio file. Add it to the spec.")
        if config.seconds > config.base.max_seconds:
            raise InputError(f"seconds is above base.max_seconds={config.base.max_seconds:g}. Lower it.")

    def cases(self, held_out: bool = False) -> list[Case]:
        sources = self.config.held_out if held_out else self.config.sources
        return [sources] if sources else []

    def check_clips(self, config: TextureConfig, clips: list[Clip]) -> None:
        SpectrogramEngine(config, clips, self.config.seconds, memo=self.memo)

    def make(self, config: TextureConfig, clips: list[Clip], output: Path, watch: Watch) -> Result:
        return run_texture(config, clips, self.config.seconds, output, memo=self.memo, watch=watch)

    def score(self, config: TextureConfig, clips: list[Clip], audio: Clip, result: Result | None) -> Scores:
        blend = self.config.base.loss.blend  # not the trial's, which would move the goal with it
        scores = self.memo.get(("scorer", *clips), None, lambda: TextureScorer(clips, blend))(audio)
        return {"score": balance(scores["style_score"], scores["novelty"]), **scores}

    def input_audio(self, folder: Path) -> dict[str, Path]:
        return {f"Source {number}": Path(path) for number, path in enumerate(self.config.sources, 1)}
