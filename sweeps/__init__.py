"""Search spaces, trials and objectives, on Ray Tune. Its public function is `sweep`."""

from sweeps.running import sweep

__all__ = ["sweep"]
