"""Optuna's part: which settings to try next, and which of them have mattered."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.trial import FrozenTrial, TrialState, create_trial

from sweeps.specs.space import LISTS, Rule, Settings, Space
from timbreworks.runs.trials import PRESET_TRIAL, Trial

_RANDOM_TRIALS = 8  # before TPE's model of the scores takes over
_TOP_SHARE = 0.25
_MIN_FOR_IMPORTANCE = 4

optuna.logging.set_verbosity(optuna.logging.ERROR)


class Search:
    """It knows only the trials given to `tell`, so a continued sweep rebuilds it from the records."""

    def __init__(self, space: Space, method: str, seed: int, started: Iterable[Settings] = ()) -> None:
        self._space, self._method, self._seed = space, method, seed
        self._study = optuna.create_study(direction="maximize")
        self._pending: dict[int, int] = {}
        taken = {repr(sorted(settings.items())) for settings in (space.start, *started)}
        grid = space.grid() if space.is_grid else []
        self._untried = iter([point for point in grid if repr(sorted(point.items())) not in taken])

    def ask(self, number: int) -> Settings:
        if number == PRESET_TRIAL:
            return self._space.start
        if self._space.is_grid:
            return next(self._untried)
        # Seeded for each trial, so that a continued sweep does not draw its first points over again.
        seed = int(np.random.SeedSequence([self._seed, number]).generate_state(1)[0])
        self._study.sampler = (
            optuna.samplers.TPESampler(seed=seed, n_startup_trials=_RANDOM_TRIALS, constant_liar=True)
            if self._method == "optuna"
            else optuna.samplers.RandomSampler(seed)
        )
        asked, indices = self._study.ask(), self._space.grid_indices(number - PRESET_TRIAL - 1)
        self._pending[number] = asked.number  # while it is open, other trials keep away from it
        return self._space.draw(lambda rule: _drawn(asked, rule, indices))

    def tell(self, trial: Trial) -> None:
        if trial.trial in self._pending:
            self._study.tell(self._pending.pop(trial.trial), state=TrialState.FAIL)  # which TPE passes over
        # TPE ranks a pruned trial by how far it came, and one with no score at all last.
        rungs = {rung: score for rung, score in enumerate(trial.rung_scores) if score is not None}
        ending: dict[str, Any] = {"state": TrialState.PRUNED}
        if trial.status != "failed":
            ending = (
                {"value": trial.score} if trial.score is not None else ending | {"intermediate_values": rungs}
            )
        if self._method == "optuna" and (known := _as_optuna_trial(self._space, trial, **ending)):
            self._study.add_trial(known)


def importance(space: Space, trials: Iterable[Trial]) -> dict[str, float]:
    """Each setting's share in telling the best quarter of the trials from all of them, by PED-ANOVA."""
    ended = [trial for trial in trials if trial.has_ended]
    ranks = {rank_key: rank for rank, rank_key in enumerate(sorted({trial.rank_key for trial in ended}))}
    known = [found for t in ended if (found := _as_optuna_trial(space, t, value=ranks[t.rank_key]))]
    if len(known) < _MIN_FOR_IMPORTANCE or len(ranks) < 2:
        return {}
    study, shares = optuna.create_study(direction="maximize"), dict.fromkeys(space.keys, 0.0)
    study.add_trials(known)
    with warnings.catch_warnings(action="ignore"):
        evaluator = optuna.importance.PedAnovaImportanceEvaluator(target_quantile=_TOP_SHARE)
        by_rule = evaluator.evaluate(study, sorted({name for trial in known for name in trial.params}))
    for rule in space.rules:
        shares[rule.key] += by_rule.get(rule.name, 0.0)
    total = sum(shares.values())
    ordered = sorted(shares, key=lambda key: -shares[key])
    return {key: round(float(shares[key] / total), 3) for key in ordered} if total > 0 else {}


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
    values = [(rule, trial.settings[rule.key]) for rule in space.rules_of(trial.settings)]
    if not all(rule.contains(value) for rule, value in values):
        return None
    return create_trial(
        params={
            rule.name: rule.values.index(value) if rule.kind in LISTS else value for rule, value in values
        },
        distributions={rule.name: _distribution(rule) for rule, _ in values},
        **ending,
    )
