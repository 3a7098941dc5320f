"""Give one sound the timbre of another. The names in `__all__` are the public interface.

They load on first use, so that importing this package does not import torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

from timbreworks.errors import InputError, TimbreworksError
from timbreworks.moved import keep_released_paths

if TYPE_CHECKING:
    from timbreworks.api import export, hybrid, load, score, texture, transfer, transfer_folder
    from timbreworks.optimisation.extractors.base import Extractor

__all__ = [
    "Extractor",
    "InputError",
    "TimbreworksError",
    "export",
    "hybrid",
    "load",
    "score",
    "texture",
    "transfer",
    "transfer_folder",
]

keep_released_paths()


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'timbreworks' has no attribute '{name}'")
    module = "optimisation.extractors.base" if name == "Extractor" else "api"
    return getattr(importlib.import_module(f"timbreworks.{module}"), name)


def __dir__() -> list[str]:
    return __all__
