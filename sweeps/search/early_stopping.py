"""ASHA's rule. Unlike Ray's own scheduler, it can be rebuilt from a sweep's records."""

from collections import Counter, defaultdict
from collections.abc import Mapping

import numpy as np

from timbreworks.runs.trials import Trial


class Asha:
    def __init__(self, reduction: int, axes: Mapping[str, int]) -> None:
        """`axes` are the spec's objectives, if it has several."""
        self._reduction, self._signs = reduction, np.array(list(axes.values()) or [1])
        self._rungs: dict[int, np.ndarray] = defaultdict(lambda: np.empty((0, len(self._signs))))
        self._rungs_told: Counter[int] = Counter()

    def tell(self, trial: Trial) -> None:
        """Of a trial that has ended, or has reached another rung."""
        reached = trial.rung_objectives if len(self._signs) > 1 else trial.rung_scores
        for rung in range(self._rungs_told[trial.trial], len(reached)):
            if (values := reached[rung]) is not None:
                self._rungs[rung] = np.vstack([self._rungs[rung], self._signs * values])
        self._rungs_told[trial.trial] = len(reached)

    def should_prune(self, trial: Trial) -> bool:
        """At the rung that it has just reached. The first few trials have too few to be compared with."""
        self.tell(trial)
        recorded = self._rungs[len(trial.rung_scores) - 1]
        others, own = recorded[:-1], recorded[-1]
        if not len(others) or trial.trial <= self._reduction:
            return False
        # Each end of a front gets its part of the trials that go on, and none on the front is stopped.
        cutoffs = np.quantile(others, 1 - 1 / (self._reduction * len(own)), axis=0)
        return bool((own < cutoffs).all() and (others > own).all(axis=1).any())
