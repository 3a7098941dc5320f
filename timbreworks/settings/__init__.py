"""Settings come by one route: typed defaults, a preset, a file, then single overrides."""

from timbreworks.settings.fields import setting
from timbreworks.settings.schema import Schema, changed_settings, flatten, to_yaml
from timbreworks.settings.yaml_text import parse_words, read_yaml

__all__ = ["Schema", "changed_settings", "flatten", "parse_words", "read_yaml", "setting", "to_yaml"]
