"""Whether a winner's lead over the preset holds on recordings that the search never used."""

import math
import statistics
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any


def compared(preset: Sequence[float], best: Sequence[float], is_preset: bool = False) -> dict[str, Any]:
    """Their scores on the same cases. `carries_over` is None where it is too close to tell, or moot."""
    gains = [own - other for own, other in zip(best, preset, strict=True)]
    gain = round(statistics.fmean(gains), 4) + 0.0
    error = round(statistics.stdev(gains) / math.sqrt(len(gains)), 4) if len(gains) > 1 else None
    verdict = None if is_preset or 0 < gain <= (error or 0) else gain > 0
    return {"gain": gain, "standard_error": error, "carries_over": verdict}


def held_out_warnings(held_out: dict[str, Any], preset_file: Path) -> Iterator[str]:
    """About a winner that is not the preset. Release 0.1 stored only the mean scores."""
    verdict = held_out.get("carries_over", held_out["best"]["score"] > held_out["preset"]["score"])
    if verdict is None:
        yield "The winner may not carry over: its held-out lead is within one standard error. Hold more out."
    elif not verdict:
        yield (
            "The winner does not carry over: it fits only the recordings that were searched. For others, "
            f"keep the preset ({preset_file}), or search more of them."
        )
