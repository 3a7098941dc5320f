"""Which settings have mattered, by PED-ANOVA. Optuna's evaluator takes over a second to import."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from sweeps.specs.space import LISTS, Rule, Space
from timbreworks.runs.trials import Trial

_TOP_SHARE = 0.25
_LEAST_TRIALS = 4
_GRID = np.linspace(0, 1, 50)
_LEAST_BANDWIDTH = 0.02


def importance(space: Space, trials: Iterable[Trial]) -> dict[str, float]:
    """Each setting's share in telling the best quarter of the trials from all of them."""
    ended = [trial for trial in trials if trial.has_ended and space.contains(trial.settings)]
    ranks = sorted((trial.rank_key for trial in ended), reverse=True)
    if len(ended) < _LEAST_TRIALS or ranks[0] == ranks[-1]:
        return {}
    cutoff = ranks[max(int(_TOP_SHARE * len(ranks)), 2) - 1]
    values: dict[str, list[tuple[Any, bool]]] = defaultdict(list)
    for trial in ended:
        is_top = trial.rank_key >= cutoff and trial.rank_key > ranks[-1]
        for rule in space.rules_of(trial.settings):
            values[rule.name].append((trial.settings[rule.key], is_top))
    shares = dict.fromkeys(space.keys, 0.0)
    for rule in space.rules:
        if top := [value for value, is_top in values[rule.name] if is_top]:
            among_all = _density(rule, [value for value, _ in values[rule.name]])
            divergence = among_all @ np.square(_density(rule, top) / among_all - 1)  # Pearson's
            shares[rule.key] += (
                divergence * len(top) ** 2 / len(values[rule.name])
            )  # less, where it seldom applies
    total = sum(shares.values())
    ordered = sorted(shares, key=lambda key: -shares[key])
    return {key: round(float(shares[key] / total), 3) for key in ordered} if total > 0 else {}


def _density(rule: Rule, values: list[Any]) -> np.ndarray:
    """A Parzen estimate by Scott's rule, with the weight of one trial spread evenly."""
    if rule.kind in LISTS:
        counts = np.array([values.count(listed) for listed in rule.values], float)
    else:
        shares = np.array([rule.share_of(value) for value in values])
        bandwidth = max(1.06 * shares.std() * len(shares) ** -0.2, _LEAST_BANDWIDTH)
        bumps = np.exp(-np.square((_GRID - shares[:, None]) / bandwidth) / 2)
        counts = (bumps / bumps.sum(1, keepdims=True)).sum(0)
    return (counts + 1 / len(counts)) / (len(values) + 1)
