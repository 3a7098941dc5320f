"""The one number that ranks a trial: ours, or that of a function of the user's."""

import importlib
import math
import numbers
import runpy
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from timbreworks.audio.clip import Clip
from timbreworks.audio.level import at_rate_and_rms
from timbreworks.errors import InputError, TimbreworksError, describe
from timbreworks.metrics.scores import Scorer, Scores
from timbreworks.metrics.spectral import LEVEL_RATE

_MIX_LEVELS_DB = range(-36, 37, 4)
_LEAST_HEADROOM = 0.05


def balance(first: float, second: float) -> float:
    """The geometric mean, which is 0 with only one of the two. It goes on below that, to steer the search."""
    return math.sqrt(first * second) if min(first, second) > 0 else min(first, second)


class LeadOverMixing:
    """The objective of score version 1: 1 for all of both scores, and 0 for the best plain mix."""

    def __init__(self, content: Clip, style: Clip, scorer: Scorer) -> None:
        first, second = (at_rate_and_rms(clip, LEVEL_RATE, 1.0) for clip in (content, style))
        second = np.resize(second, len(first))
        mixes = (Clip(first + np.float32(10 ** (db / 20)) * second, LEVEL_RATE) for db in _MIX_LEVELS_DB)
        self._best_mix = max(self._balance(scorer(clip)) for clip in (content, style, *mixes))

    def __call__(self, scores: Scores) -> float:
        return (self._balance(scores) - self._best_mix) / max(1 - self._best_mix, _LEAST_HEADROOM)

    @staticmethod
    def _balance(scores: Scores) -> float:
        return balance(scores.style_score, scores.content_score)


def located(name: str, folder: Path) -> str:
    """`FILE.py:function` or `module:function`, with the path spelt out where it lies beside the spec."""
    place, _, function = name.rpartition(":")
    if not place or not function.isidentifier():
        raise InputError(f"objective is '{name}'. Write it as FILE.py:function, or as module:function.")
    file = (folder / Path(place if place.endswith(".py") else f"{place}.py").expanduser()).absolute()
    return f"{file if place.endswith('.py') or file.is_file() else place}:{function}"


def users_objective(name: str) -> Callable[[Mapping[str, Any]], float]:
    place, _, attribute = name.rpartition(":")
    try:
        found = runpy.run_path(place) if place.endswith(".py") else vars(importlib.import_module(place))
    except Exception as error:  # the user's code may raise anything
        raise InputError(f"objective: {place} cannot be loaded ({describe(error)}). Fix it.") from None
    if not callable(function := found.get(attribute)):
        raise InputError(f"objective: {place} has no function named {attribute}. Check the name.")

    def checked(result: Mapping[str, Any]) -> float:
        try:
            value = function(result)
        except Exception as error:
            raise TimbreworksError(f"The objective raised {describe(error)}") from error
        value = value.item() if getattr(value, "shape", None) == () else value
        if not isinstance(value, numbers.Real) or not math.isfinite(value):
            raise TimbreworksError(f"The objective returned {value!r:.60}, which is not a finite number.")
        return float(value)

    return checked
