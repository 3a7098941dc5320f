"""Search spaces, trials and objectives, on Ray Tune. Its public function is `sweep`."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sweeps.running import sweep

__all__ = ["sweep"]


def __getattr__(name: str) -> Any:
    """Loaded on first use, since Ray's driver imports this package and has no need of torch."""
    if name != "sweep":
        raise AttributeError(f"module 'sweeps' has no attribute '{name}'")
    from sweeps.running import sweep

    return sweep
