"""Playing the content's notes with the style's own: their harmonics over time, and their noise."""

import math
from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F

from timbreworks.audio.level import WORKING_RMS
from timbreworks.audio.stft import Stft, magnitude
from timbreworks.audio.tuning import hertz_of
from timbreworks.optimisation.config import NotesConfig
from timbreworks.optimisation.gains.bands import HOP_SECONDS, STRIDE, MelBands, interpolated
from timbreworks.transcription.performance import Performance, PlayedNote

_MOST_HARMONICS = 128
_LOW_PITCH = 52  # at and under it, harmonics are told apart by a window twice as long
_TOLERANCE = 0.012  # of a harmonic's frequency, for stiff strings and errors of pitch
_USED_SHARE = 0.85  # of a style's note: its end is often the next note's beginning
_FALL, _FALL_FRAMES = 0.25, 12  # 12 dB in a tenth of a second
_LEAST_FUNDAMENTAL = 0.5  # of the strongest harmonic, or the note is heard an octave up
_DYNAMICS = 0.7  # the power to which the content's levels are raised
_ROOM_QUANTILE, _ROOM_GAIN = 0.1, 0.3
_NOISE_GAIN = 0.3  # in power: much of what lies between a note's partials is other notes' echo
_NOISE_SAMPLES = 1 << 20


@dataclass(frozen=True, eq=False)
class Sample:
    """One note of the style."""

    pitch: float
    harmonics: torch.Tensor  # (frames, harmonics): amplitudes
    noise: torch.Tensor  # (frames, bands): power
    vibrato: torch.Tensor  # (frames,): semitones about the pitch
    cost: float  # low for a note that is loud, alone and certain


@dataclass(frozen=True, eq=False)
class Instrument:
    samples: list[Sample]
    room: torch.Tensor  # (bands,): the noise that stays between notes

    @classmethod
    def of(cls, wave: torch.Tensor, performance: Performance, bands: MelBands) -> "Instrument":
        noise = torch.cat([_noise(block, bands) for block in bands.stft.magnitude_blocks(wave)])
        samples = [_sample(wave, note, noise, bands) for note in performance.notes]
        return cls(samples, _ROOM_GAIN * noise.quantile(_ROOM_QUANTILE, dim=0))


class Sampler:
    """A frame's sound does not depend on the span that is asked for, so spans can be cross-faded."""

    def __init__(
        self, content: Performance, instrument: Instrument, bands: MelBands, config: NotesConfig, seed: int
    ) -> None:
        self._content, self._bands, self._config, self._room = content, bands, config, instrument.room
        self._samples = _chosen(content.notes, instrument.samples)
        self._release = math.ceil(4 * config.release_seconds / HOP_SECONDS)
        random = torch.Generator().manual_seed(seed)
        self._white = torch.randn(_NOISE_SAMPLES, generator=random)
        self._phases = torch.exp(2j * math.pi * torch.rand(64, _MOST_HARMONICS, generator=random))

    def __call__(self, first: int, last: int) -> torch.Tensor:
        """Complex (3, bins, frames): the fundamentals, the overtones and the noise."""
        bands, hop = self._bands, self._bands.stft.hop_samples
        edge = bands.stft.n_fft // (2 * hop)
        begin, end = first - edge, last + edge
        waves, noise = torch.zeros(3, (end - begin) * hop), torch.zeros(end - begin + 1, bands.count)
        for number, (note, sample) in enumerate(zip(self._content.notes, self._samples, strict=True)):
            onset = STRIDE * note.first - 1  # from silence, one frame earlier
            low, high = max(begin, onset), min(end, STRIDE * note.last + self._release - 1)
            if low >= high:
                continue
            hertz, harmonics, hiss = self._controls(note, sample, low - onset, high - onset + 1)
            phase = _phase(hertz, low - onset, high - onset, hop, bands.sample_rate)
            harmonics = harmonics * self._phases[number % len(self._phases), : harmonics.shape[1]]
            waves[:2, (low - begin) * hop : (high - begin) * hop] += _oscillate(harmonics, phase)
            noise[low - begin : high - begin + 1].clamp_(min=hiss)
        waves[2] = self._white[torch.arange(begin * hop, end * hop) % _NOISE_SAMPLES]
        spectra = bands.stft(waves, edge, edge + last - first)
        whiteness = bands.unit / (3 / 8 * bands.stft.n_fft)
        spectra[2] *= bands.amplitudes((noise[edge : edge + last - first] + self._room) * whiteness)
        return spectra

    def _controls(
        self, note: PlayedNote, sample: Sample, first: int, last: int
    ) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """The note's frequency in all its frames, and its harmonics and noise in those of [first, last)."""
        config, frames = self._config, STRIDE * len(note.pitches)
        time = torch.arange(frames + self._release + 1.0)
        places = _read_places(time, frames, sample.harmonics.norm(dim=1))
        if self._content.is_solo:
            hertz = hertz_of(interpolated(note.pitches, (time - 1) / STRIDE))
        else:  # in a chord, what looks like the content's vibrato is mostly the other notes
            hertz = hertz_of(note.pitch + config.vibrato * interpolated(sample.vibrato, places))
        count = max(1, min(_MOST_HARMONICS, int(self._bands.top_hz / hertz.max())))
        harmonics = _transposed(sample.harmonics, (note.pitch - sample.pitch) * config.keep_formants, count)

        own, wanted = interpolated(harmonics.norm(dim=1), places), interpolated(note.levels, time / STRIDE)
        own_peak, wanted_peak = own[:frames].quantile(0.8), wanted[:frames].quantile(0.8)
        gain = WORKING_RMS * (wanted_peak / WORKING_RMS) ** _DYNAMICS / own_peak
        gain = gain * (wanted / wanted_peak * own_peak / own) ** config.follow_loudness
        gain *= min(1.0, note.confidence / 0.7) * (-4 * (time - frames).relu() / self._release).exp()
        gain[[0, -1]] = 0
        gain, places = gain[first:last, None], places[first:last]
        return (
            hertz,
            gain * interpolated(harmonics, places),
            _NOISE_GAIN * gain**2 * interpolated(sample.noise, places),
        )


def _noise(magnitudes: torch.Tensor, bands: MelBands) -> torch.Tensor:
    """(frames, bands) of the power between the partials: the third lowest of every twelve bins."""
    valleys = magnitudes.T.unfold(1, 12, 4).kthvalue(3, dim=2).values.square()
    # Of noise alone, that is about a third of the mean.
    return bands.pooled(3 * F.interpolate(valleys[None], size=len(magnitudes), mode="linear")[0])


def _sample(wave: torch.Tensor, note: PlayedNote, noise: torch.Tensor, bands: MelBands) -> Sample:
    first, frames = STRIDE * note.first, STRIDE * len(note.pitches)
    n_fft = bands.stft.n_fft * (2 if note.pitch <= _LOW_PITCH else 1)
    spectra = magnitude(Stft(n_fft, bands.stft.hop_samples)(wave, first, first + frames)).T * (4 / n_fft)
    pitches = interpolated(note.pitches, torch.arange(frames) / STRIDE)
    hertz = hertz_of(pitches)
    count = max(1, min(_MOST_HARMONICS, int(bands.top_hz / hertz.max())))
    fundamental = hertz[:, None] * n_fft / bands.sample_rate  # in bins
    centres = fundamental * torch.arange(1, count + 1)
    reach = (_TOLERANCE * centres).clamp(min=0.5).minimum(0.4 * fundamental)
    bins = (centres[..., None] + reach[..., None] * torch.linspace(-1, 1, 7)).round().long()
    harmonics = spectra.gather(1, bins.clamp(max=n_fft // 2).flatten(1)).view(frames, count, -1).amax(2)
    purity = min(1.0, float(1.5 * harmonics.square().sum() / spectra.square().sum()))
    cost = 3 * (1 - note.confidence) + 1.5 * (1 - purity) - 0.5 * math.log(harmonics.norm(dim=1).max())
    vibrato = (_smoothed(pitches[:, None], 5) - _smoothed(pitches[:, None], 25))[:, 0].clamp(-0.3, 0.3)
    harmonics = _smoothed(harmonics, 5)
    held = _held_frames(harmonics.norm(dim=1))
    return Sample(note.pitch, harmonics[:held], noise[first : first + held], vibrato[:held], cost)


def _held_frames(levels: torch.Tensor) -> int:
    """Up to a sudden fall after the peak. What follows that is the room's echo, which cannot hold a note."""
    peak = int(levels.argmax())
    falls = (levels[peak + _FALL_FRAMES :] < _FALL * levels[peak:-_FALL_FRAMES]).nonzero()
    return peak + int(falls[0]) + _FALL_FRAMES // 2 if len(falls) else len(levels)


def _smoothed(values: torch.Tensor, frames: int) -> torch.Tensor:
    return F.avg_pool1d(F.pad(values.T, (frames // 2,) * 2, mode="replicate"), frames, 1).T


def _chosen(notes: list[PlayedNote], samples: list[Sample]) -> list[Sample]:
    """For each note, a good sample that is near in pitch, long enough, and not used too often of late."""
    pitches, lengths, costs = np.array([(s.pitch, len(s.harmonics), s.cost) for s in samples]).T
    recent_uses, chosen = np.zeros(len(samples)), []
    for note in notes:
        stretching = np.log(STRIDE * len(note.pitches) / lengths).clip(min=0)
        best = np.argmin(costs + np.abs(pitches - note.pitch) / 8 + 0.7 * stretching + 0.15 * recent_uses)
        recent_uses *= 0.97
        recent_uses[best] += 1
        chosen.append(samples[best])
    return chosen


def _transposed(harmonics: torch.Tensor, semitones: float, count: int) -> torch.Tensor:
    """(frames, count): the spectral envelope as it is sampled by harmonics so much further apart."""
    places = torch.arange(1, count + 1) * 2 ** (semitones / 12) - 1
    moved = interpolated(harmonics.T.log(), places).exp().T * (
        places < max(harmonics.shape[1], float(places[0]) + 1)
    )
    strengths = moved.square().mean(0).sqrt()
    moved[:, 0] *= (_LEAST_FUNDAMENTAL * strengths.max() / strengths[0]).clamp(min=1)
    return moved


def _read_places(time: torch.Tensor, frames: int, levels: torch.Tensor) -> torch.Tensor:
    """Where in a sample each frame reads. Past its end, a held sound loops and a dying one is drawn out."""
    usable = max(2, int((len(levels) - 1) * _USED_SHARE))
    if frames <= usable:
        return time.clamp(max=frames)
    if levels[usable * 2 // 3 : usable].mean() > 0.6 * levels[: usable // 2 + 1].mean():
        loop = 0.65 * usable
        return time.where(time < usable, usable - loop + ((time - usable) % (2 * loop) - loop).abs())
    attack = usable / 2
    return time.minimum(attack + (time - attack).relu() * attack / (frames - attack)).clamp(max=usable)


def _phase(hertz: torch.Tensor, first: int, last: int, hop: int, sample_rate: int) -> torch.Tensor:
    """(frames, hop) in turns, of a frequency that moves linearly from each frame to the next."""
    turns = hertz.double() * hop / sample_rate
    at_frames = F.pad(((turns[1:] + turns[:-1]) / 2).cumsum(0), (1, 0)) % 1
    share, (start, speed, change) = (
        torch.arange(hop) / hop,
        (values[first:last, None].float() for values in (at_frames, turns, turns.diff())),
    )
    return (start + share * (speed + share * change / 2)) % 1


def _oscillate(harmonics: torch.Tensor, phase: torch.Tensor) -> torch.Tensor:
    """(2, samples): the fundamental and the overtones, from complex amplitudes (frames + 1, harmonics).

    Each frame's overtones become one cycle in a table, so the cost does not grow with their number.
    """
    frames, hop = phase.shape
    share = torch.arange(hop) / hop
    level = torch.lerp(harmonics[:-1, :1].abs(), harmonics[1:, :1].abs(), share)
    size = max(256, 1 << (8 * harmonics.shape[1]).bit_length())
    tables = torch.fft.irfft(F.pad(harmonics[:, 1:], (2, 0)), size, norm="forward") / 2
    rows = (torch.arange(frames)[:, None] + share) / frames
    grid = 2 * torch.stack([phase, rows], dim=2) - 1
    overtones = F.grid_sample(
        torch.cat([tables, tables[:, :1]], 1)[None, None], grid[None], align_corners=True
    )
    return torch.stack([(level * (2 * math.pi * phase).sin()).flatten(), overtones.flatten()])
