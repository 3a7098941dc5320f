"""Objects that settings describe by `class_path` and `init_args`, as for LightningCLI."""

import inspect
import re
from typing import Any

import yaml

from timbreworks.errors import InputError, describe, unknown_name
from timbreworks.trained.plugins import import_class


def instance_of(key: str, entry: Any, home: Any, base: type, **defaults: Any) -> Any:
    """`key` is the setting, and a bare name is looked for in the module `home`."""
    entry = entry if isinstance(entry, dict) else {"class_path": entry}
    name, arguments = entry.get("class_path"), entry.get("init_args") or {}
    if (
        entry.keys() - {"class_path", "init_args"}
        or not isinstance(name, str)
        or not isinstance(arguments, dict)
    ):
        raise InputError(f"{key} takes class names, or blocks of class_path and init_args, and not {entry}.")
    if name.isidentifier():
        if name not in home.__all__:
            raise InputError(f"{unknown_name(key, name, home.__all__)} Name your own as package:Class.")
        found = getattr(home, name)
    else:
        found = import_class(key, name if ":" in name else ":".join(name.rsplit(".", 1)), base)
    parameters = inspect.signature(found).parameters
    typed = {name: _typed(value, parameters.get(name)) for name, value in arguments.items()}
    try:
        return found(**{name: value for name, value in defaults.items() if name in parameters} | typed)
    except Exception as error:  # it runs the user's code
        raise InputError(f"{key}: {name} cannot be made ({describe(error)}). Check its init_args.") from error


def _typed(value: Any, parameter: inspect.Parameter | None) -> Any:
    """Settings are read as text. It stays text where the argument is annotated as that alone."""
    if isinstance(value, dict):
        return {name: _typed(inner, None) for name, inner in value.items()}
    if isinstance(value, list):
        return [_typed(inner, parameter) for inner in value]
    kinds = set(re.findall(r"\w+", str(parameter.annotation))) if parameter else set()
    if not isinstance(value, str) or ("str" in kinds and kinds.isdisjoint({"int", "float", "bool"})):
        return value
    if re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", value, re.IGNORECASE):
        return int(value) if value.lstrip("+-").isdecimal() else float(value)
    return yaml.safe_load(value.lower()) if value.lower() in ("true", "false") else value
