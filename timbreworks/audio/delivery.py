"""The rate, length and level that a result is to have: settled before the work, and applied after it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from timbreworks.audio.clip import Clip, fit_length
from timbreworks.audio.level import at_level_of, at_rms, rms
from timbreworks.audio.write import check_level, writable_rate, write_clip


@dataclass(frozen=True)
class Delivery:
    sample_rate: int
    frames: int
    level: float
    output: Path | None

    @classmethod
    def like(
        cls,
        clips: Sequence[Clip],
        output: Path | None,
        sample_rate: int | None,
        seconds: float | None = None,
        weights: Sequence[float] | None = None,
    ) -> "Delivery":
        """At the clips' mean level. By default, at their highest rate and the first one's length."""
        rate = sample_rate or max(clip.sample_rate for clip in clips)
        rate = writable_rate(output, rate) if output else rate
        # An offset is not loudness, and nothing past full scale can be written.
        levels = [rms(clip.samples - clip.samples.mean()) for clip in clips]
        level = min(float(np.average(levels, weights=weights)), 1.0)
        if output:
            check_level(output, level)
        return cls(rate, max(1, round((seconds or clips[0].seconds) * rate)), level, output)

    def finish(self, raw: Clip) -> Clip:
        """Also writes it, where there is an output."""
        samples = Clip(at_rms(raw.samples, 1.0), raw.sample_rate).at_rate(self.sample_rate)
        samples = at_level_of(fit_length(samples, self.frames), self.level, self.sample_rate)
        clip = Clip(samples, self.sample_rate, self.output.name if self.output else "")
        if self.output:
            write_clip(self.output, clip)
        return clip
