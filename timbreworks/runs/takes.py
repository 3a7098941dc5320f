"""The name that release 0.1 had for `media.sample_sets_of`."""

from timbreworks.runs.media import sample_sets_of as takes_of

__all__ = ["takes_of"]
