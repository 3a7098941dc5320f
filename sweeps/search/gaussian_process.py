"""A Gaussian process over settings and cases, as in multi-task Bayesian optimisation.

A case is a pair of recordings, say. Its score is `level + scale * (shared(x) + own(x))`, where only `shared`
is common to all cases. So what settings do to all is told from what they do to one.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.optimize import minimize

# Normal priors on logarithms, as (median, deviation). Scores are standardised.
_LENGTH_PER_ROOT_DIMENSION, _LENGTH_DEVIATION = 0.35, 0.6
_SHARED, _OWN, _NOISE, _SCALE = (0.8, 0.4), (1.0, 0.4), (0.25, 0.5), (1.0, 0.4)
_LEVEL_VARIANCE = 4.0
_FIT_ITERATIONS = 12


@dataclass(frozen=True)
class Observations:
    points: np.ndarray  # (rows, dimensions)
    cases: np.ndarray  # (rows,), each below `case_count`
    scores: np.ndarray
    case_count: int

    @property
    def levels(self) -> np.ndarray:
        counts = np.bincount(self.cases, minlength=self.case_count)
        sums = np.bincount(self.cases, self.scores, self.case_count)
        return np.where(counts, sums / np.maximum(counts, 1), self.scores.mean())

    @property
    def deviation(self) -> float:
        freedom = max(len(self.scores) - len(np.unique(self.cases)), 1)
        return float(np.sqrt(np.square(self.scores - self.levels[self.cases]).sum() / freedom)) or 1.0


@dataclass(frozen=True)
class Kernel:
    lengths: np.ndarray  # for each dimension
    scales: np.ndarray  # for each case
    shared: float  # these three are variances
    own: float
    noise: float

    @classmethod
    def of(cls, logarithms: np.ndarray, dimensions: int) -> "Kernel":
        values = np.exp(logarithms)
        return cls(values[:dimensions], values[dimensions:-3], *np.square(values[-3:]))

    @classmethod
    def usual(cls, dimensions: int, case_count: int) -> "Kernel":
        return cls.of(_prior(dimensions, case_count)[0], dimensions)

    @classmethod
    def fitted(cls, seen: Observations) -> "Kernel":
        """The most probable one."""
        dimensions = seen.points.shape[1]
        mean, deviation = _prior(dimensions, seen.case_count)

        def loss(whitened: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = cls.of(mean + deviation * whitened, dimensions).negative_log_likelihood(seen)
            return value + whitened @ whitened / 2, gradient * deviation + whitened

        options = {"maxiter": _FIT_ITERATIONS}
        found = minimize(loss, 0 * mean, jac=True, bounds=[(-4, 4)] * len(mean), options=options)
        return cls.of(mean + deviation * found.x, dimensions)

    def distances(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        first, second = first / self.lengths, second / self.lengths
        squares = np.square(first).sum(1)[:, None] + np.square(second).sum(1) - 2 * first @ second.T
        return np.sqrt(5 * np.maximum(squares, 0))

    def covariance(self, seen: Observations) -> np.ndarray:
        is_same, scales = seen.cases[:, None] == seen.cases, self.scales[seen.cases]
        smooth = _matern(self.distances(seen.points, seen.points)) * (self.shared + self.own * is_same)
        return (
            np.outer(scales, scales) * (smooth + self.noise * np.eye(len(scales))) + _LEVEL_VARIANCE * is_same
        )

    def negative_log_likelihood(self, seen: Observations) -> tuple[float, np.ndarray]:
        """And its gradient, by the logarithms that `of` takes."""
        scores = (seen.scores - seen.levels[seen.cases]) / seen.deviation
        factor = cholesky(covariance := self.covariance(seen), lower=True)
        inverse = cho_solve((factor, True), np.eye(len(scores)))
        weights = inverse @ scores
        slope = inverse - np.outer(weights, weights)  # twice the gradient by the covariance

        is_same, scales = seen.cases[:, None] == seen.cases, self.scales[seen.cases]
        by_scale = np.bincount(
            seen.cases, (slope * (covariance - _LEVEL_VARIANCE * is_same)).sum(1), seen.case_count
        )
        slope *= np.outer(scales, scales)
        distances, points = self.distances(seen.points, seen.points), seen.points / self.lengths
        pull = slope * (self.shared + self.own * is_same) * (1 + distances) * np.exp(-distances) * 5 / 3
        by_length = pull.sum(1) @ np.square(points) - (points * (pull @ points)).sum(0)
        smooth = slope * _matern(distances)
        by_part = [self.shared * smooth.sum(), self.own * smooth[is_same].sum(), self.noise * slope.trace()]
        value = scores @ weights / 2 + np.log(factor.diagonal()).sum()
        return value, np.concatenate([by_length, by_scale, by_part])


class Posterior:
    def __init__(self, kernel: Kernel, seen: Observations) -> None:
        self._kernel, self._seen, self._levels, self._deviation = kernel, seen, seen.levels, seen.deviation
        self._factor = cholesky(kernel.covariance(seen), lower=True, check_finite=False)
        self._whitened = self._whiten((seen.scores - self._levels[seen.cases]) / self._deviation)

    def mean_score(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and deviation of the score over all cases."""
        kernel, count = self._kernel, self._seen.case_count
        scales = kernel.scales[self._seen.cases]
        ties = scales * (kernel.shared * kernel.scales.mean() + kernel.own * scales / count)
        level = _LEVEL_VARIANCE / count
        links = self._whiten((_matern(kernel.distances(points, self._seen.points)) * ties + level).T)
        prior = kernel.shared * kernel.scales.mean() ** 2 + kernel.own * np.mean(kernel.scales**2) / count
        variance = np.maximum(prior + level - np.square(links).sum(0), 1e-12)
        return self._levels.mean() + self._deviation * self._whitened @ links, self._deviation * np.sqrt(
            variance
        )

    def _whiten(self, values: np.ndarray) -> np.ndarray:
        return solve_triangular(self._factor, values, lower=True, check_finite=False)


def _matern(distances: np.ndarray) -> np.ndarray:
    """Of smoothness 5/2."""
    return (1 + distances + np.square(distances) / 3) * np.exp(-distances)


def _prior(dimensions: int, case_count: int) -> tuple[np.ndarray, np.ndarray]:
    """Distances in the unit cube grow with the root of its dimension, and so do the lengths."""
    length = _LENGTH_PER_ROOT_DIMENSION * dimensions**0.5, _LENGTH_DEVIATION
    medians, deviations = np.array([*[length] * dimensions, *[_SCALE] * case_count, _SHARED, _OWN, _NOISE]).T
    return np.log(medians), deviations
