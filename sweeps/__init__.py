"""Search spaces, trials and objectives, on Ray Tune. Its public functions are `sweep` and `trainable`."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sweeps.running import sweep
    from sweeps.tuning.trainable import trainable

__all__ = ["sweep", "trainable"]
_HOMES = {"sweep": "sweeps.running", "trainable": "sweeps.tuning.trainable"}


def __getattr__(name: str) -> Any:
    """Loaded on first use, since Ray's driver imports this package and has no need of torch."""
    if name not in _HOMES:
        raise AttributeError(f"module 'sweeps' has no attribute '{name}'")
    return getattr(importlib.import_module(_HOMES[name]), name)
