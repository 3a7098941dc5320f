"""What sweeps of transfer and of texture share: a trial makes one piece of audio for each case."""

import functools
import shutil
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from cluster.ray.resources import ResourceRequest
from sweeps.specs.space import Settings
from sweeps.tasks.base import ProgressCallback, Scores, SweepTask, TrialContext, fingerprint_of, mean_scores
from timbreworks.audio.clip import Clip
from timbreworks.audio.output_format import OutputFormat
from timbreworks.audio.read import read_clip
from timbreworks.errors import InputError, TimbreworksError
from timbreworks.files import write_text
from timbreworks.memo import Memo
from timbreworks.optimisation.jobs import Result
from timbreworks.optimisation.optimise import Watch
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.trials import Trial, audio_name, read_trial, write_trial
from timbreworks.settings import to_yaml

Case = list[str]  # the files from which one result is made


class OptimisationTask(SweepTask):
    unsearchable = ("device", "threads", "max_seconds")

    def __init__(self, config: Any) -> None:
        super().__init__(config)
        self.memo = Memo()

    def cases(self, held_out: bool = False) -> list[Case]:
        raise NotImplementedError

    @property
    def case_count(self) -> int:
        return len(self.cases())

    def check_clips(self, config: Any, clips: list[Clip]) -> None:
        """Refuse settings that do not suit them, by building the engine."""
        raise NotImplementedError

    def make(self, config: Any, clips: list[Clip], output: Path, watch: Watch) -> Result:
        raise NotImplementedError

    def score(self, config: Any, clips: list[Clip], audio: Clip, result: Result | None) -> Scores:
        """`result` is None while the audio is unfinished."""
        raise NotImplementedError

    def check_trial(self, settings: Settings, thorough: bool) -> None:
        config = self.trial_config(settings)
        config.device = "cpu"  # the GPUs may all be on other nodes
        cases = self.cases()[:1] if settings else self.cases() + self.cases(held_out=True)
        for case in cases if thorough else ():
            self.check_clips(config, self._clips(case))

    def prepare(self, run: RunFolder) -> tuple[str, str]:
        self.memo = Memo()  # the checks' extractor is of no more use to this process
        return fingerprint_of(path for case in self.cases() for path in case), ""

    def input_files(self) -> list[str]:
        return [path for case in self.cases() + self.cases(True) for path in case] + super().input_files()

    def resource_request(self) -> ResourceRequest:
        threads, cpus = self.config.base.threads, self.config.resources.cpus
        if threads and cpus and threads > max(cpus, 1):
            raise InputError(f"base.threads={threads} is more than resources.cpus={cpus:g}. Leave one out.")
        return self._request(self.config.base.device, "device", threads or 1)

    def run(self, trial: Trial, folder: Path, place: TrialContext, watch: ProgressCallback) -> Scores:
        return mean_scores(self._run_cases(self.cases(), trial, folder, place, watch))

    def save_state(self, trial: Trial, folder: Path, done: float, checkpoint: Path) -> bool:
        shutil.copytree(folder, checkpoint, dirs_exist_ok=True)
        write_trial(checkpoint, trial)
        return True

    def load_state(self, checkpoint: Path, trial: Trial, folder: Path) -> None:
        """Under other settings it begins anew: a score must be that of the settings beside it."""
        if (saved := read_trial(checkpoint)) and saved.settings == trial.settings:
            shutil.copytree(checkpoint, folder)
            trial.cases, trial.rung_scores = saved.cases, saved.rung_scores

    def held_out_fingerprint(self) -> str | None:
        return fingerprint_of(paths) if (paths := [p for case in self.cases(True) for p in case]) else None

    def run_held_out(self, settings: Settings, folder: Path, place: TrialContext) -> list[Scores]:
        return self._run_cases(self.cases(held_out=True), Trial(0, settings), folder, place, lambda *_: None)

    def _run_cases(
        self, cases: Sequence[Case], trial: Trial, folder: Path, place: TrialContext, watch: ProgressCallback
    ) -> list[Scores]:
        """It makes those that `trial.cases` lacks, and fills that in."""
        config = self.trial_config(trial.settings)
        # The thread count changes rounding, so it is pinned: best.yaml then gives best.wav to the bit.
        config.threads = config.threads or place.resources.threads
        write_text(folder / "config.yaml", to_yaml(config))
        trial.cases = trial.cases or [None] * len(cases)
        done = [scores for scores in trial.cases if scores]

        def scored(audio: Clip, result: Result | None = None) -> Scores:
            scores = self.score(config, clips, audio, result)
            for_objective = {
                "samples": audio.samples,
                "sample_rate": audio.sample_rate,
                "inputs": cases[number],
            }
            return self.ranked(scores, trial.settings, **for_objective)

        def so_far(audio: Callable[[], Clip]) -> Scores:
            """Written too, since it is all that a pruned trial leaves to listen to."""
            raw = audio()
            output_format = OutputFormat.like(clips[:1], output, None, raw.seconds)
            return mean_scores([*done, scored(output_format.finish(raw))])

        def stepped(share: float, audio: Callable[[], Clip]) -> None:
            watch((len(done) + share) / len(cases), functools.partial(so_far, audio) if share < 1 else None)

        for number in [number for number in trial.case_order(len(cases)) if not trial.cases[number]]:
            if done:
                watch(len(done) / len(cases), lambda: mean_scores(done))
            clips, output = self._clips(cases[number]), folder / audio_name("audio", number)
            result = self.make(config, clips, output, stepped)
            if result.diverged:
                raise TimbreworksError("The optimisation diverged. Lower optim.lr or the loss weights.")
            done.append(scored(Clip(result.samples, result.sample_rate), result))
            trial.cases[number] = done[-1]
        return [scores for scores in trial.cases if scores]

    def _clips(self, case: Case) -> list[Clip]:
        read = functools.partial(read_clip, max_seconds=self.config.base.max_seconds)
        return [self.memo.get(("clip", path), None, functools.partial(read, path)) for path in case]
