"""Optuna's part: which settings to try next, by TPE, at random or along a grid."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.trial import FrozenTrial, TrialState, create_trial

from sweeps.specs.space import LISTS, Rule, Settings, Space
from timbreworks.runs.trials import Trial, pareto_front

_RANDOM_TRIALS = 8  # before TPE's model of the scores takes over
# TPE takes longer with every trial that it knows. At the most, it forgets all but the best and the latest.
_MOST_KNOWN, _BEST_KEPT, _LATEST_KEPT = 200, 25, 75

optuna.logging.set_verbosity(optuna.logging.ERROR)


class OptunaSearch:
    """TPE, random draws, or a grid."""

    def __init__(
        self, space: Space, method: str, seed: int, started: Iterable[Settings], objectives: Mapping[str, int]
    ) -> None:
        self._space, self._method, self._seed, self._objectives = space, method, seed, objectives
        self._begin_study()
        taken = {repr(sorted(settings.items())) for settings in (space.start, *started)}
        grid = space.grid() if space.is_grid else []
        self._untried = iter([point for point in grid if repr(sorted(point.items())) not in taken])

    def ask(self, number: int) -> Settings:
        if self._space.is_grid:
            return next(self._untried)
        # Seeded for each trial, so that a continued sweep does not draw its first points over again.
        seed = int(np.random.SeedSequence([self._seed, number]).generate_state(1)[0])
        self._study.sampler = (
            optuna.samplers.TPESampler(seed=seed, n_startup_trials=_RANDOM_TRIALS, constant_liar=True)
            if self._method == "optuna"
            else optuna.samplers.RandomSampler(seed)
        )
        asked, indices = self._study.ask(), self._space.grid_indices_of_trial(number)
        self._pending[number] = asked.number  # while it is open, other trials keep away from it
        return self._space.draw(lambda rule: _drawn(asked, rule, indices))

    def tell(self, trial: Trial) -> None:
        self._add(trial)
        if len(self._known) >= _MOST_KNOWN:
            earlier, latest = self._known[:-_LATEST_KEPT], self._known[-_LATEST_KEPT:]
            best = sorted(earlier, key=lambda one: one.rank_key)[-_BEST_KEPT:]
            if self._objectives and (front := pareto_front(earlier, self._objectives)):
                best = [front[at] for at in np.unique(np.linspace(0, len(front) - 1, _BEST_KEPT, dtype=int))]
            self._begin_study()
            for kept in best + latest:
                self._add(kept)

    def _begin_study(self) -> None:
        self._study = optuna.create_study(directions=["maximize"] * (len(self._objectives) or 1))
        self._pending: dict[int, int] = {}
        self._known: list[Trial] = []

    def _add(self, trial: Trial) -> None:
        self._known.append(trial)
        if trial.trial in self._pending:
            self._study.tell(self._pending.pop(trial.trial), state=TrialState.FAIL)  # which TPE passes over
        # TPE ranks a pruned trial by how far it came, and one with no score at all last.
        rungs = {rung: score for rung, score in enumerate(trial.rung_scores) if score is not None}
        ending: dict[str, Any] = {"state": TrialState.PRUNED}
        if trial.score is not None:
            values = [sign * trial.scores[name] for name, sign in self._objectives.items()]
            ending = {"values": values or [trial.score]}
        elif trial.status == "pruned" and not self._objectives:
            ending["intermediate_values"] = rungs
        if self._method == "optuna" and (known := _as_optuna_trial(self._space, trial, **ending)):
            self._study.add_trial(known)


def _drawn(asked: optuna.Trial, rule: Rule, indices: dict[str, int]) -> Any:
    if rule.kind == "grid":
        return rule.values[indices[rule.name]]
    if rule.kind == "choice":  # by its index, since Optuna cannot hold a value that is itself a list
        return rule.values[asked.suggest_categorical(rule.name, range(len(rule.values)))]
    suggest = asked.suggest_int if isinstance(rule.values[0], int) else asked.suggest_float
    return suggest(rule.name, *rule.extremes, log=rule.kind == "loguniform")


def _distribution(rule: Rule) -> BaseDistribution:
    if rule.kind in LISTS:
        return CategoricalDistribution(range(len(rule.values)))
    low, high = rule.extremes
    return (IntDistribution if isinstance(low, int) else FloatDistribution)(
        low, high, rule.kind == "loguniform"
    )


def _as_optuna_trial(space: Space, trial: Trial, **ending: Any) -> FrozenTrial | None:
    """None for a starting preset that lies outside the space."""
    if not space.contains(trial.settings):
        return None
    values = [(rule, trial.settings[rule.key]) for rule in space.rules_of(trial.settings)]
    return create_trial(
        params={
            rule.name: rule.values.index(value) if rule.kind in LISTS else value for rule, value in values
        },
        distributions={rule.name: _distribution(rule) for rule, _ in values},
        **ending,
    )
