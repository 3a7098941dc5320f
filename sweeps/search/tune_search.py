"""A Ray Tune searcher that a spec names, in the place of our own search."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

from ray import tune

from sweeps.specs.methods import tune_searcher
from sweeps.specs.space import Rule, Settings, Space
from timbreworks.errors import InputError, describe, unknown_name
from timbreworks.runs.trials import Trial


class TuneSearch:
    """It draws a value for every rule, of which a trial takes those that apply. A list is drawn by index."""

    def __init__(
        self, space: Space, method: dict[str, Any], axes: Mapping[str, int], metrics: Iterable[str] = ()
    ) -> None:
        """`metrics` are those that it may go by."""
        self._space, self._searcher = space, tune_searcher(method)
        self._rules = {_name(space, rule): rule for rule in space.rules if rule.kind != "grid"}
        self._asked: dict[int, str] = {}
        self._known: dict[str, Trial] = {}
        self._count = 0
        modes = ["max" if sign > 0 else "min" for sign in axes.values()]
        metric = self._searcher.metric or list(axes) or "score"
        mode = self._searcher.mode or modes or "max"
        self._metrics = metric if isinstance(metric, list) else [metric]
        if metrics and (unknown := set(self._metrics).difference(metrics)):
            raise unknown_name("search: metric", str(unknown.pop()), metrics)
        domains = {name: _domain(rule) for name, rule in self._rules.items()}
        try:
            has_taken_it = self._searcher.set_search_properties(metric, mode, domains)
        except Exception as error:  # the user's code may raise anything
            raise InputError(
                f"search: {method['class_path']} cannot search this space ({describe(error)}). Use another."
            ) from None
        if not has_taken_it:
            raise InputError(
                f"search: {method['class_path']} does not take the spec's space. Give it no space of its "
                "own, or have its set_search_properties return True."
            )

    def ask(self, number: int) -> Settings | None:
        """None where the searcher waits for a running trial, or has no more to suggest."""
        # A seeded searcher begins anew in a continued sweep. It gets the answers that are on record.
        for _ in range(len(self._known) + 1):
            self._count += 1
            if not isinstance(drawn := self._searcher.suggest(name := f"{self._count:05d}"), dict):
                return None
            settings = self._settings(drawn, number)
            if not (known := self._known.pop(repr(settings), None)):
                break
            self._complete(name, known)
        self._asked[number] = name
        return settings

    def tell(self, trial: Trial) -> None:
        if name := self._asked.pop(trial.trial, None):
            return self._complete(name, trial)
        self._known[repr(trial.settings)] = trial
        point = self._point(trial.settings)
        if trial.score is not None and point and trial.scores.keys() >= set(self._metrics):
            with suppress(NotImplementedError):
                if len(self._metrics) == 1:  # Tune's interface takes no more
                    self._searcher.add_evaluated_point(point, trial.scores[self._metrics[0]])

    def _complete(self, name: str, trial: Trial) -> None:
        """A pruned trial's partial score is not comparable, so it is only given as an interim result."""
        result = trial.scores | {"training_iteration": len(trial.rung_scores) + (trial.score is not None)}
        if trial.status == "pruned":
            self._searcher.on_trial_result(name, result)
        self._searcher.on_trial_complete(
            name, None if trial.score is None else result, error=trial.status == "failed"
        )

    def _settings(self, drawn: dict[str, Any], number: int) -> Settings:
        indices = self._space.grid_indices_of_trial(number)

        def value(rule: Rule) -> Any:
            if rule.kind == "grid":
                return rule.values[indices[rule.name]]
            found = drawn[_name(self._space, rule)]
            if rule.kind == "choice":
                return rule.values[int(found)]
            return round(found) if isinstance(rule.values[0], int) else float(found)

        return self._space.draw(value)

    def _point(self, settings: Settings) -> dict[str, Any] | None:
        """None outside the space. A rule that does not apply takes its first value."""
        if not self._space.contains(settings):
            return None
        used = {rule.name: settings[rule.key] for rule in self._space.rules_of(settings)}
        values = {name: (rule, used.get(rule.name, rule.values[0])) for name, rule in self._rules.items()}
        return {
            name: rule.values.index(value) if rule.kind == "choice" else value
            for name, (rule, value) in values.items()
        }


def _name(space: Space, rule: Rule) -> str:
    return rule.key if sum(other.key == rule.key for other in space.rules) == 1 else rule.name


def _domain(rule: Rule) -> Any:
    if rule.kind == "choice":
        return tune.choice(list(range(len(rule.values))))
    (low, high), is_log = rule.extremes, rule.kind == "loguniform"
    if isinstance(low, int):
        return (tune.lograndint if is_log else tune.randint)(low, high + 1)
    return (tune.loguniform if is_log else tune.uniform)(low, high)
