"""Give one sound the timbre of another. The names in `__all__` are the public interface.

They load on first use, so that importing this package does not import torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

from timbreworks.errors import InputError, TimbreworksError

if TYPE_CHECKING:
    from timbreworks.api import hybrid, load, score, texture, transfer
    from timbreworks.transfer.extractors.base import Extractor

__all__ = ["Extractor", "InputError", "TimbreworksError", "hybrid", "load", "score", "texture", "transfer"]

# `transfer` names both a function and a subpackage. Python binds a subpackage here only when it is first
# imported, so do that now and leave the name to the function.
importlib.import_module("timbreworks.transfer")
del globals()["transfer"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'timbreworks' has no attribute '{name}'")
    module = "transfer.extractors.base" if name == "Extractor" else "api"
    return getattr(importlib.import_module(f"timbreworks.{module}"), name)


def __dir__() -> list[str]:
    return __all__
