"""Classes by name: `package:Class`, or a short name from an entry point."""

import pkgutil
from collections.abc import Mapping
from importlib.metadata import entry_points
from typing import TypeVar

from timbreworks.errors import InputError, describe, unknown_name

Plugin = TypeVar("Plugin")


def plugin_names(group: str, builtin: Mapping[str, str]) -> dict[str, str]:
    """Each short name's `package:Class`. Ours come last, in their order, and cannot be replaced.

    `builtin` repeats our own entry points, since a checkout may be newer than its installed metadata.
    """
    installed = {point.name: f"{point.module}:{point.attr}" for point in entry_points(group=group)}
    return {name: installed[name] for name in sorted(installed.keys() - builtin.keys())} | dict(builtin)


def load_plugin(
    group: str, name: str, builtin: Mapping[str, str], what: str, base: type[Plugin]
) -> type[Plugin]:
    """`what` is the flag or setting that gave the name, and the class must derive from `base`."""
    target = name if ":" in name else builtin.get(name) or plugin_names(group, builtin).get(name)
    if target is None:
        known = unknown_name(what, name, plugin_names(group, builtin))
        raise InputError(f"{known} Name your own as package:Class.")
    try:
        found = pkgutil.resolve_name(target)
    except Exception as error:  # importing runs the user's code
        raise InputError(
            f"{what}: {target} cannot be imported ({describe(error)}). Install its package, or put its "
            "folder on PYTHONPATH."
        ) from error
    if not (isinstance(found, type) and issubclass(found, base)):
        public = f"{base.__module__.partition('.')[0]}.{base.__name__}"
        raise InputError(f"{what}: {target} must be a subclass of {public}.")
    return found
