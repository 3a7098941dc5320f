"""Import paths of release 0.1, when the `optimisation` package was named like the function `transfer`."""

import importlib
import sys
from types import ModuleType
from typing import Any


class _MovedModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # tools that walk sys.modules must not import torch
            raise AttributeError(name)
        return getattr(importlib.import_module(self.__name__.replace(".transfer.", ".optimisation.")), name)


def keep_released_paths() -> None:
    """Lets `from timbreworks.transfer.jobs import Result` work, with no package of that name."""
    for module in ("config", "hybrids", "jobs"):
        path = f"timbreworks.transfer.{module}"
        sys.modules[path] = _MovedModule(path)
