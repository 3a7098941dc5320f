"""`search: gp` and `scheduler: race`, which share one model of every score that a case has had.

A setting's effect differs from one pair of recordings to the next by more than its mean. So a trial's first
pair says little, and only a model of all trials can tell early which are worth their other pairs.
"""

import itertools
import statistics
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from sweeps.search.gaussian_process import Kernel, Observations, Posterior
from sweeps.specs.space import LISTS, Rule, Settings, Space
from timbreworks.runs.trials import Trial, best_of

_MOST_SCORES = 320  # the latest. More would make each trial cost more than the one before
_REFIT_GROWTH = 1.5
_CANDIDATES, _ROUNDS, _STEP = 128, 2, 0.2  # a step is a share of each range
_UNGUIDED_TRIALS = 5  # a model of fewer would blame whatever one bad trial happened to have
_OPTIMISM = 1.0  # in deviations
_LEAST_CHANCE = 0.25  # of beating the best trial, below which a trial stops


class ScoreModel:
    def __init__(self, space: Space, case_count: int) -> None:
        self._space, self._case_count = space, case_count
        self.best: Trial | None = None
        self._ended: set[int] = set()
        self._recent: dict[int, tuple[np.ndarray, dict[int, float]]] = {}
        self._ended_scores = self._scores_at_fit = 0
        self._kernel = Kernel.usual(len(self.point(space.start)), case_count)
        self._to_fit: Observations | None = None  # a continued sweep fits only the last of these
        self._posterior: Posterior | None = None

    def point(self, settings: Settings) -> np.ndarray:
        """In the unit cube. A rule that does not apply, or whose setting has no value, is at its middle."""
        values = {rule.name: settings[rule.key] for rule in self._space.rules_of(settings)}
        return np.array([x for rule in self._space.rules for x in _coordinates(rule, values.get(rule.name))])

    def tell(self, trial: Trial) -> None:
        """Of a trial that has ended, or has made another case."""
        if trial.trial in self._ended:  # both the search and the race tell it
            return
        self._recent.pop(trial.trial, None)
        self._posterior = None
        if scores := self._scores_of(trial):
            self._recent[trial.trial] = self.point(trial.settings), scores
        if scores and trial.score is not None:
            self.best = best_of([trial, self.best or trial])
        others = [number for number in self._recent if number != (self.best and self.best.trial)]
        while sum(len(self._recent[number][1]) for number in others[:-1]) > _MOST_SCORES:
            del self._recent[others.pop(0)]
        if trial.has_ended:
            self._ended.add(trial.trial)
            self._ended_scores += len(scores)
            if self._ended_scores > _REFIT_GROWTH * max(self._scores_at_fit, self._case_count):
                self._scores_at_fit, self._to_fit = self._ended_scores, self._observations()

    def posterior(self) -> Posterior | None:
        """None until a trial has finished."""
        if self.best and not self._posterior:
            if self._to_fit:
                self._kernel, self._to_fit = Kernel.fitted(self._to_fit), None
            self._posterior = Posterior(self._kernel, self._observations())
        return self._posterior

    def _scores_of(self, trial: Trial) -> dict[int, float]:
        scores = {case: found["score"] for case, found in enumerate(trial.cases) if found}
        if self._case_count == 1 and trial.score is not None:
            return {0: trial.score}
        if trial.status == "failed" or (trial.status == "pruned" and not scores):
            # As bad as any, or the search would go on trying what it has never had a score for.
            case = next((case for case in trial.case_order(self._case_count) if case not in scores), 0)
            others = [found[case] for _, found in self._recent.values() if case in found]
            scores |= {case: min(others) - np.ptp(others) / len(others)} if others else {}
        return scores

    def _observations(self) -> Observations:
        rows = [(point, *score) for point, found in self._recent.values() for score in sorted(found.items())]
        points, cases, scores = map(np.array, zip(*rows, strict=True))
        return Observations(points, cases, scores, self._case_count)


class GaussianProcessSearch:
    """It takes the most promising of some random steps from the best trial, and then of steps from that."""

    def __init__(self, space: Space, seed: int, started: Iterable[Settings], model: ScoreModel) -> None:
        self._space, self._seed, self._model = space, seed, model
        self._tried = {repr(settings) for settings in (space.start, *started)}

    def ask(self, number: int) -> Settings:
        random = np.random.default_rng([self._seed, number])
        posterior = self._model.posterior() if number > _UNGUIDED_TRIALS else None
        indices = self._space.grid_indices_of_trial(number)
        settings = self._model.best.settings if self._model.best else self._space.start
        for _ in range(_ROUNDS if posterior else 1):
            candidates = self._steps_from(settings, indices, random)
            candidates = [one for one in candidates if repr(one) not in self._tried] or candidates
            settings = candidates[0]
            if posterior:
                points = np.array([self._model.point(one) for one in candidates])
                mean, deviation = posterior.mean_score(points)
                settings = candidates[np.argmax(mean + _OPTIMISM * deviation)]
        self._tried.add(repr(settings))
        return settings

    def tell(self, trial: Trial) -> None:
        self._model.tell(trial)

    def _steps_from(
        self, settings: Settings, indices: dict[str, int], random: np.random.Generator
    ) -> list[Settings]:
        known = {rule.name: settings[rule.key] for rule in self._space.rules_of(settings)}
        columns = {
            rule.name: itertools.repeat(rule.values[indices[rule.name]])
            if rule.kind == "grid"
            else iter(_near(rule, known.get(rule.name), random))
            for rule in self._space.rules
        }
        return [self._space.draw(lambda rule: next(columns[rule.name])) for _ in range(_CANDIDATES)]


class Race:
    """Stops a trial between two cases, once it is unlikely to beat the best."""

    def __init__(self, model: ScoreModel) -> None:
        self._model = model

    def tell(self, trial: Trial) -> None:
        self._model.tell(trial)

    def should_prune(self, trial: Trial) -> bool:
        self._model.tell(trial)
        if not (posterior := self._model.posterior()) or not (best := self._model.best):
            return False
        (mean,), (deviation,) = posterior.mean_score(self._model.point(trial.settings)[None])
        return 1 - statistics.NormalDist(mean, deviation).cdf(best.scores["score"]) < _LEAST_CHANCE


def _coordinates(rule: Rule, value: Any) -> Sequence[float]:
    if rule.kind in LISTS:  # any two values are 1 apart
        return [(value == listed) * 0.5**0.5 for listed in rule.values]
    return [0.5 if value is None else min(max(rule.share_of(value), -0.5), 1.5)]  # a preset may lie outside


def _near(rule: Rule, value: Any, random: np.random.Generator) -> list[Any]:
    if rule.kind == "choice":
        keeps = (random.random(_CANDIDATES) > 2 * _STEP) & (value in rule.values)
        drawn = random.integers(len(rule.values), size=_CANDIDATES)
        return [value if keep else rule.values[index] for keep, index in zip(keeps, drawn, strict=True)]
    low, high = rule.extremes
    shares = np.clip(_coordinates(rule, value)[0] + _STEP * random.standard_normal(_CANDIDATES), 0, 1)
    values = np.clip(
        low * (high / low) ** shares if rule.kind == "loguniform" else low + (high - low) * shares, low, high
    )
    return (values.round().astype(int) if isinstance(low, int) else values).tolist()
