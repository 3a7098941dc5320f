"""OmegaConf's `${a.b}`, and as much of `${oc.env:NAME}` as cannot be a secret.

Resolved settings go into run folders, job scripts and wandb. So a variable is read only where it holds a
number, a choice or an existing path.
"""

import dataclasses
import os
import re
import typing
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from timbreworks.errors import InputError
from timbreworks.progress import log
from timbreworks.settings.fields import Field

SECRET_NAME = r"\w*(?:API_?KEY|ACCESS_KEY|SECRET|TOKEN|PASSWORD|PASSWD)(?:_KEY)?"
_VARIABLE = re.compile(r"(?<!\\)\$\{\s*oc\.env:\s*(\w+)\s*(,[^{}]*)?\}")
_RESOLVER = re.compile(r"\$\{[^{]*[:{]")  # also a name that is itself interpolated
_FLAG_OR_NUMBER = re.compile(r"true|false|yes|no|on|off|[-+]?[\d.]{1,12}(e[-+]?\d+)?", re.IGNORECASE)
_PATH_OR_OTHER = ("data", "objective")  # text settings that may also be a URL or a module
_ENVIRONMENT_RULE = (
    "Settings are recorded, so a variable is read only for a number, a choice or an existing path."
)


@dataclass(frozen=True)
class Pending:
    """A value with references, which waits until all the layers are merged."""

    value: Any  # in OmegaConf's syntax
    folder: Path


def pending(field: Field, value: Any, folder: Path, keys: Collection[str]) -> Pending | None:
    """None for a value with no reference. In a text setting, a `${word}` that is no setting stays text."""
    is_text = field.kind in (str, list[str])
    may_be_text = is_text or typing.get_origin(field.kind) is dict or Any in typing.get_args(field.kind)
    roots = {"", *(key.partition(".")[0] for key in keys)}

    def in_omegaconf_syntax(text: str) -> str:
        expanded = _VARIABLE.sub(lambda found: _variable(found, field, is_text), text)
        if _RESOLVER.search(expanded):
            if not may_be_text:
                raise InputError(
                    f"{field.key} cannot take {text}. {_ENVIRONMENT_RULE} Write the value itself."
                )
            if "oc.env" in expanded:
                log.warning("%s keeps %s as plain text. %s", field.key, text, _ENVIRONMENT_RULE)
            return escaped(text)
        names = re.findall(r"\$\{\s*(\w*)", expanded)
        return expanded if all(name in roots for name in names) or not may_be_text else escaped(expanded)

    if "${" not in str(value):
        return None
    converted = _map_text(in_omegaconf_syntax, value)
    return None if converted == escaped(value) else Pending(converted, folder)


def interpolated(values: dict[str, Any]) -> dict[str, Any]:
    """What each `Pending` among a config's values comes to, still untyped."""
    tree, results = OmegaConf.create(flags={"allow_objects": True}), {}
    waiting = {key: value.value for key, value in values.items() if isinstance(value, Pending)}
    for key, value in (escaped(values) | waiting).items():
        try:
            OmegaConf.update(tree, key, value, merge=False)
        except OmegaConfBaseException as error:
            raise _refusal(key, error) from None
    for key in waiting:
        try:
            found = OmegaConf.select(tree, key)
            results[key] = (
                OmegaConf.to_container(found, resolve=True) if OmegaConf.is_config(found) else found
            )
        except OmegaConfBaseException as error:
            raise _refusal(key, error) from None
    return results


def escaped(value: Any) -> Any:
    """With all its text as OmegaConf must be given it, to leave it as it is."""

    def escape(text: str) -> str:
        if re.fullmatch(r"\\*\?\?\?", text):
            return "\\" + text
        return re.sub(r"(\\*)\$\{", lambda found: found[1] * 2 + "\\${", text)

    return _map_text(escape, value)


def _variable(found: re.Match[str], field: Field, is_text: bool) -> str:
    """Its value, or else the reference as it was."""
    if (value := os.environ.get(found[1])) is None:  # then the default, which the file itself shows
        return str(OmegaConf.create({"value": found[0]}).value) if found[2] else found[0]
    is_plain = (_FLAG_OR_NUMBER.fullmatch(value) and not is_text) or value in typing.get_args(field.kind)
    is_path = (field.is_path or not is_text or field.key in _PATH_OR_OTHER) and os.path.lexists(value)
    is_safe = (is_plain or is_path) and not re.search(SECRET_NAME, found[1], re.IGNORECASE)
    return value if is_safe and "${" not in value else found[0]


def _refusal(key: str, error: Exception) -> InputError:
    return InputError(f"{key}: {str(error).splitlines()[0].rstrip('.')}. Write a reference as ${{optim.lr}}.")


def _map_text(change: Callable[[str], str], value: Any) -> Any:
    if dataclasses.is_dataclass(value) and not isinstance(value, type | Pending):
        return dataclasses.replace(value, **_map_text(change, vars(value)))
    if isinstance(value, dict):
        return {key: _map_text(change, item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_map_text(change, item) for item in value]
    return change(value) if isinstance(value, str) else value
