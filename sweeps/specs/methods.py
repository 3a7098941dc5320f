"""A spec's `search` and `scheduler`: one of ours, or a class of Ray Tune's kind with its arguments."""

import importlib
from collections.abc import Collection
from typing import Any

from timbreworks.errors import InputError, unknown_name

Method = str | dict[str, Any]  # a name of ours, or `class_path` and `init_args`

SEARCHES, SCHEDULERS = ("gp", "optuna", "random", "grid"), ("race", "asha", "none")
_OURS = {"search": SEARCHES, "scheduler": SCHEDULERS}
METHOD_KEYS = tuple(_OURS)
_HOMES = {"search": "ray.tune.search", "scheduler": "ray.tune.schedulers"}
_NEED_THEIR_OWN_TUNER = ("PopulationBasedTraining", "ResourceChangingScheduler", "HyperBandForBOHB")


def parse_method(key: str, given: Any) -> Method:
    """A class is stored as `package:Class`, which a stored sweep never imports unless the user names it."""
    if isinstance(given, str) and (name := given.strip().lower()) in _OURS[key]:
        return name
    entry = given if isinstance(given, dict) else {"class_path": given}
    path, arguments = entry.get("class_path"), entry.get("init_args") or {}
    if entry.keys() - {"class_path", "init_args"} or not isinstance(path, str) or type(arguments) is not dict:
        raise InputError(f"{key} takes a name, or a block of class_path and init_args, and not {given}.")
    if ":" not in (path := path.strip()):
        package, _, name = path.rpartition(".")
        if not package and not name[:1].isupper():
            raise InputError(f"{unknown_name(key, path, _OURS[key])} Name a Tune class as package:Class.")
        path = f"{package or _HOMES[key]}:{name}"
    return {"class_path": path, "init_args": arguments}


def tune_searcher(method: dict[str, Any]) -> Any:
    return _instance("search", method, "Searcher")


def tune_scheduler(method: dict[str, Any], metrics: Collection[str] = ()) -> Any:
    """It maximises `score` unless its arguments say otherwise. `metrics` are those that it may go by."""
    scheduler = _instance("scheduler", method, "TrialScheduler")
    if any(kind.__name__ in _NEED_THEIR_OWN_TUNER for kind in type(scheduler).__mro__):
        raise InputError(
            "scheduler: this class changes or steers trials as they run, and a sweep's trial keeps its "
            "settings. Give sweeps.trainable(spec) to a Tuner of your own."
        )
    scheduler.set_search_properties("score", None)  # each is declined where it is set already
    scheduler.set_search_properties(None, "max")
    if metrics and scheduler.metric not in metrics:
        raise unknown_name("scheduler: metric", str(scheduler.metric), metrics)
    return scheduler


def _instance(key: str, method: dict[str, Any], base: str) -> Any:
    from cluster.instances import instance_of

    home = importlib.import_module(_HOMES[key])
    name = method["class_path"].removeprefix(f"{_HOMES[key]}:")  # so that a slip is told the nearest name
    return instance_of(key, method | {"class_path": name}, home, getattr(home, base))
