"""The rate, length, level and channels of a result: settled before the work, and applied after it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from timbreworks.audio.channels import with_image
from timbreworks.audio.clip import Clip, fit_length
from timbreworks.audio.level import at_level_of, at_rms, rms
from timbreworks.audio.stream import Stream
from timbreworks.audio.write import check_channels, check_level, writable_rate, write_clip


@dataclass(frozen=True)
class OutputFormat:
    sample_rate: int
    frames: int
    level: float
    output: Path | None
    channels: Sequence[Clip] = ()  # the content's, where the result is to have their image

    @classmethod
    def like(
        cls,
        clips: Sequence[Clip],
        output: Path | None,
        sample_rate: int | None,
        seconds: float | None = None,
        weights: Sequence[float] | None = None,
    ) -> "OutputFormat":
        """At the clips' mean level. By default, at their highest rate and the first one's length."""
        rate = sample_rate or max(clip.sample_rate for clip in clips)
        rate = writable_rate(output, rate) if output else rate
        # An offset is not loudness, and nothing past full scale can be written.
        levels = [rms(clip.samples - clip.samples.mean()) for clip in clips]
        level = min(float(np.average(levels, weights=weights)), 1.0)
        if output:
            check_level(output, level)
        return cls(rate, max(1, round((seconds or clips[0].seconds) * rate)), level, output)

    @classmethod
    def like_channels(
        cls, channels: Sequence[Clip], output: Path | None, sample_rate: int | None
    ) -> "OutputFormat":
        """Of one recording. A single channel gives a mono result."""
        if len(channels) == 1:
            return cls.like(channels, output, sample_rate)
        if output:
            check_channels(output, len(channels))
        level = min(rms(np.array([rms(clip.samples - clip.samples.mean()) for clip in channels])), 1.0)
        return replace(cls.like(channels, output, sample_rate), level=level, channels=channels)

    def finish(self, raw: Clip) -> Clip:
        """Also writes it, where there is an output."""
        samples = Clip(at_rms(raw.samples, 1.0), raw.sample_rate).at_rate(self.sample_rate)
        samples = fit_length(samples, self.frames)
        if self.channels:
            samples = self._in_channels(samples)
        # Interleaved, so that the limiter gives all channels one gain.
        levelled = at_level_of(samples.ravel(), self.level, self.sample_rate * samples[0].size)
        samples = levelled.reshape(samples.shape)
        clip = Clip(samples, self.sample_rate, self.output.name if self.output else "")
        if self.output:
            write_clip(self.output, clip)
        return clip

    def _in_channels(self, samples: np.ndarray) -> np.ndarray:
        """The result's spectrum is not the content's, which would tilt the balance. That is set right."""
        mono = Stream.of(Clip(samples, self.sample_rate))
        spread = with_image(mono, [Stream.of(clip) for clip in self.channels]).whole().samples
        wanted = np.array([clip.samples.std() for clip in self.channels])
        return spread * (wanted / wanted.max() / spread.std(0).clip(min=1e-9))
