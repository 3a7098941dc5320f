"""Finding a task's class by name. A name from a stored file never imports code that is not installed."""

import importlib.machinery
import importlib.util
import os
import sys
from pathlib import Path
from typing import Any

from timbreworks.errors import InputError
from timbreworks.plugins import load_plugin, plugin_names

GROUP = "timbreworks.tasks"
BUNDLED_TASKS = {
    kind: f"lightning_modules.{kind}.task:{kind.title()}Task"
    for kind in ("classifier", "timbre", "translator")
}
# Ranks and Ray's workers start with no working folder on their path. This tells them where the task was.
_FOLDER_VARIABLE = "TIMBREWORKS_TASK_FOLDER"
_given: dict[str, type] = {}  # classes that the user named or passed in this process


def import_class(what: str, name: str, base: type) -> Any:
    """For a name that the user gave. A package is looked for on the path, and then in the working folder."""
    package = name.partition(":")[0].partition(".")[0]
    is_missing = (
        package.isidentifier() and package not in sys.modules and not importlib.util.find_spec(package)
    )
    if ":" in name and is_missing:
        folder = os.environ.get(_FOLDER_VARIABLE) or str(Path.cwd())
        if importlib.machinery.PathFinder.find_spec(package, [folder]):
            sys.path.append(folder)
            os.environ[_FOLDER_VARIABLE] = folder
    return load_plugin(GROUP, name, BUNDLED_TASKS, what, base)


def import_task(name: str, base: type = object) -> Any:
    if name not in _given:
        _given[name] = import_class("The kind of model", name, base)
    return _given[name]


def name_of_task(task: type) -> str:
    """Its entry point's name, or else `package:Class`, by which it is then found in this process."""
    target = f"{task.__module__}:{task.__qualname__}"
    name = next(
        (name for name, known in plugin_names(GROUP, BUNDLED_TASKS).items() if known == target), target
    )
    _given[name] = task
    return name


def trusted_task(name: str) -> Any:
    """For a name in a run folder, a model file or a checkpoint: one that is installed or already imported."""
    if name in _given or name in BUNDLED_TASKS:
        return import_task(name)
    installed = plugin_names(GROUP, BUNDLED_TASKS)
    module, _, attribute = name.partition(":")
    if name in installed or name in installed.values():
        return import_task(name)
    found = vars(sys.modules[module]).get(attribute) if module in sys.modules else None
    if isinstance(found, type) and any(base.__module__ == "lightning_modules.task" for base in found.__mro__):
        return found
    raise InputError(
        f"This model was trained by the task {name}, which is not installed. If you trust that code, name it "
        f"yourself: --task {name} on the command line, or task= in Python."
    )
