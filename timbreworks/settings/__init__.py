"""Settings come by one route: typed defaults, a preset, files, then single overrides."""

from timbreworks.settings.fields import flatten, setting
from timbreworks.settings.schema import ConfigFiles, Schema, changed_settings, to_yaml
from timbreworks.settings.yaml_text import parse_words, read_yaml

__all__ = [
    "ConfigFiles",
    "Schema",
    "changed_settings",
    "flatten",
    "parse_words",
    "read_yaml",
    "setting",
    "to_yaml",
]
