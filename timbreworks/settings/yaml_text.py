"""YAML and `key=value` overrides, read with every scalar left as text.

Only a setting's type says what its text means, so `no`, `010` and `1.10` survive in a name.
"""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, ClassVar

import yaml

from timbreworks.errors import InputError
from timbreworks.text_files import read_text

_KEPT_TAGS = ("tag:yaml.org,2002:null", "tag:yaml.org,2002:merge")
_REMEDY = "Fix the YAML there."


class _TextLoader(yaml.SafeLoader):
    yaml_implicit_resolvers: ClassVar = {  # type: ignore[misc]
        first: [resolver for resolver in resolvers if resolver[0] in _KEPT_TAGS]
        for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if (name := str(key.value)) in seen:
                raise yaml.MarkedYAMLError(problem=f"'{name}' is given twice", problem_mark=key.start_mark)
            seen.add(name)
        return super().construct_mapping(node, deep)


def read_yaml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    mixes_indents = re.search(r"^ *\t", text, re.MULTILINE) and re.search(r"^ +\S", text, re.MULTILINE)
    remedy = "The file is indented with both tabs and spaces: use spaces only." if mixes_indents else _REMEDY
    content = _parse(_plain_spaces(text), str(path), remedy)
    if content is not None and not isinstance(content, dict):
        raise InputError(f"{path} does not hold settings. Write them as 'key: value' lines.")
    return content or {}


def parse_words(words: Iterable[str]) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    for word in words:
        key, equals, text = word.partition("=")
        if not equals:
            raise InputError(f"'{word}' is not expected here. Write a setting as key=value.")
        is_yaml = text in ("", "null", "~") or (text[0], text[-1]) in (("[", "]"), ("{", "}"))
        settings.pop(key, None)  # the last one wins, also over a section given between the two
        settings[key] = _parse(text, key) if is_yaml else text
    return settings


def _plain_spaces(text: str) -> str:
    """Tabs and no-break spaces that editors and web pages leave where YAML wants spaces or nothing."""
    lines = []
    for line in text.split("\n"):
        body = line.lstrip(" \t\u00a0")
        indent = line[: len(line) - len(body)].replace("\u00a0", " ").expandtabs(4)
        lines.append(indent + body.rstrip().replace(":\t", ": ").replace(":\u00a0", ": "))
    return "\n".join(lines)


def _parse(text: str, source: str, remedy: str = _REMEDY) -> Any:
    try:
        return yaml.load(text, _TextLoader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{source}{line}: {error.problem}. {remedy}") from None
    except (yaml.YAMLError, ValueError, RecursionError):
        raise InputError(f"{source} is not YAML. Write settings as 'key: value' lines.") from None
