"""The optimised gains, and their loss: the style's statistics, with the start's notes and loudness."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F

from timbreworks.audio.filters import triangles
from timbreworks.optimisation.config import GainsConfig
from timbreworks.optimisation.extractors.base import Extractor
from timbreworks.optimisation.gains.bands import FLOOR, HOP_SECONDS, STRIDE, MelBands

FUNDAMENTALS, OVERTONES, NOISE = range(3)  # the layers of a start

_MOMENT_BANDS = 24
_LEAST_FRAMES = 3
# Of the bands' mean levels, their spreads, their covariances, their rises and falls, and their mean powers.
_MOMENT_WEIGHTS = (8.0, 1.0, 1.0, 8.0, 0.3)
_SHELF_HZ, _TREBLE_HZ = 10_000, 12_000
_TREBLE_TOLERANCE, _MOST_TREBLE_LIFT = 0.7, 5.0  # of log power: 3 dB, and 22 dB
_SPEECH_HZ = (250, 4000)
_BAND_NOISE_WEIGHT = 0.15  # of noise that takes over a band, however faint, beside noise in the whole
_BURST_WEIGHT = 30.0
_GRAM_SCALE = 1 / 16
_NOISE_FREEDOM = 0.3  # the noise's gains pay this share of what the partials' pay for moving
_MOST_GAIN = 8.0  # in nepers
_STATIC_SCALE, _MOVING_SCALE = 3.0, 1.0


class StyleStatistics:
    """A Gram matrix of the extractor's features, and moments of the levels in wide bands."""

    @torch.no_grad()
    def __init__(
        self, powers: Sequence[torch.Tensor], shares: Sequence[float], bands: MelBands, extractor: Extractor
    ) -> None:
        """`powers` holds (frames, bands) for each style."""
        wide = bands.coarser(_MOMENT_BANDS).to(powers[0].device)
        self._wide, self._extractor = wide / wide.sum(0), extractor
        self._bands = bands
        trebles = [share * _treble_share(p.cpu(), bands) for p, share in zip(powers, shares, strict=True)]
        self._treble_share = torch.stack(trebles).sum()
        self._gram = extractor.style_target(extractor.layers[0])
        for power, share in zip(powers, shares, strict=True):
            self._gram.add(self._features(power), share)
        self._gram.finish()
        weighted = [
            [share * one for one in self._moments(p)] for p, share in zip(powers, shares, strict=True)
        ]
        self._wanted = [torch.stack(moment).sum(0) for moment in zip(*weighted, strict=True)]

    def treble_gains(self, power: torch.Tensor) -> torch.Tensor:
        """(bands,) in power: a shelf that brings the treble's share of (frames, bands) near the style's.

        The loss matches levels up to a constant, which leaves the treble up to 15 dB off. As a term of the
        loss, a share of the power would be met by one loud burst.
        """
        error = (self._treble_share / _treble_share(power, self._bands)).log().clamp(max=_MOST_TREBLE_LIFT)
        shelf = ((self._bands.centres_hz - _SHELF_HZ) / (_TREBLE_HZ - _SHELF_HZ)).clamp(0, 1)
        return (shelf * F.softshrink(error, _TREBLE_TOLERANCE)).exp()

    def distances(self, power: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """Of the Gram matrix, and of the moments."""
        errors = zip(_MOMENT_WEIGHTS, self._moments(power), self._wanted, strict=True)
        moments = torch.stack([weight * (found - wanted).square().mean() for weight, found, wanted in errors])
        return _GRAM_SCALE * self._gram.distance(self._features(power)) / self._gram.size, moments.sum()

    def _features(self, power: torch.Tensor) -> torch.Tensor:
        layer = self._extractor.layers[0]
        return self._extractor((power / (30 * FLOOR) + 1e-6).sqrt().log1p().T, [layer])[layer]

    def _moments(self, power: torch.Tensor) -> list[torch.Tensor]:
        power = power.repeat(math.ceil(_LEAST_FRAMES / len(power)), 1)
        levels = (power + FLOOR).log() @ self._wide / 2
        mean = levels.mean(0)
        shapes = levels - mean - (levels - mean).mean(1, keepdim=True)
        covariance = shapes.T @ shapes / len(shapes)
        changes = levels[2:] - levels[:-2]
        return [
            mean - mean.mean(),
            _rms(levels - mean),
            covariance / (_rms(covariance.flatten()) + 0.02).sqrt(),
            _rms(torch.cat([changes.relu(), (-changes).relu()], dim=1)),
            # With a lower floor, so that it holds a faint treble too.
            (power.mean(0) @ self._wide + 1e-3 * FLOOR).log() / 2,
        ]


class BandGains:
    """For each layer and wide band: a gain for the whole stretch, and one that moves in steps of time.

    The variable is (layers, 1 + steps, wide bands), in nepers once it is scaled.
    """

    def __init__(self, frames: int, bands: MelBands, config: GainsConfig, device: torch.device) -> None:
        step = config.step_seconds / HOP_SECONDS
        self._to_frames = triangles(torch.arange(frames) / step, int(frames / step) + 2).to(device)
        self.to_bands = bands.coarser(config.bands).T.to(device)
        self.start = self._to_frames.new_zeros(3, 1 + self._to_frames.shape[1], len(self.to_bands))
        # A step touches few frames, so its gradient is small. This evens out the curvature for L-BFGS.
        self._moving_scale = _MOVING_SCALE * self._to_frames.shape[1] ** 0.5

    def parts(self, variable: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """The static gains, and the moving ones."""
        return _STATIC_SCALE * variable[:, :1], self._moving_scale * variable[:, 1:]

    def nepers(self, variable: torch.Tensor, stride: int = 1) -> torch.Tensor:
        """(layers, frames, wide bands)."""
        static, moving = self.parts(variable)
        return _MOST_GAIN * ((static + self._to_frames[::stride] @ moving) / _MOST_GAIN).tanh()

    def of_power(self, nepers: torch.Tensor) -> torch.Tensor:
        """(layers, frames, bands)."""
        return (2 * nepers).exp() @ self.to_bands


@dataclass(frozen=True)
class Weights:
    style: float
    content: float  # of all that holds the result to the start, the next two included
    rhythm: float  # holds the mean level over time
    envelope: float  # holds each band's level over time, which is what carries words


class GainLoss:
    """The layers are taken to add in power, so that a step needs no transform."""

    def __init__(
        self,
        layers: torch.Tensor,
        gains: BandGains,
        style: StyleStatistics,
        bands: MelBands,
        config: GainsConfig,
        weights: Weights,
    ) -> None:
        """`layers` is the start's power: (layers, frames, bands) of every second frame."""
        self._gains, self._style, self._config = gains, style, config
        self._weights = weights
        is_speech_band = (bands.centres_hz > _SPEECH_HZ[0]) & (bands.centres_hz < _SPEECH_HZ[1])
        self._speech_bands = (is_speech_band / is_speech_band.sum()).to(layers.device)
        self._widths = bands.widths.to(layers.device)
        # The style's statistics are those of the working level.
        working = 48000 / bands.sample_rate * bands.stft.bins
        self._layers = layers * (working / (layers.sum(0) @ self._widths).mean().clamp(min=1e-12))
        self._least_energy = 1e-3 * working
        self._energy = self._layers.sum(0) @ self._widths + self._least_energy
        self._levels = self._level_changes(self._layers.sum(0))
        self._frame_weights = self._energy**0.25 / (self._energy**0.25).sum()
        self._band_noise_shares = self._noise_shares(self._layers)
        self._noise_share = self._layers[NOISE] @ self._widths / self._energy
        fundamentals = self._layers[FUNDAMENTALS] @ gains.to_bands.T
        self._fundamentals = (fundamentals / (fundamentals.sum(1, keepdim=True) + FLOOR)).sqrt()
        self._freedom = layers.new_tensor([1, 1, _NOISE_FREEDOM])[:, None, None]

    def __call__(self, variable: torch.Tensor) -> torch.Tensor:
        config, nepers = self._config, self._gains.nepers(variable, STRIDE)
        layers = self._layers * self._gains.of_power(nepers)
        power = layers.sum(0)
        gram, moments = self._style.distances(power)
        style = config.gram_weight * gram + config.moments_weight * moments

        energy = power @ self._widths + self._least_energy
        louder = (energy / self._energy).log() / 2
        # Noise can match any spectrum, and a weak fundamental moves a note's octave. Both cost content.
        noisier = (layers[NOISE] @ self._widths / energy - self._noise_share).relu()
        noisier = noisier + _BAND_NOISE_WEIGHT * (
            self._noise_shares(layers) - self._band_noise_shares
        ).relu().mean(1)
        weaker = (self._fundamentals * (louder[:, None] - nepers[FUNDAMENTALS]).relu().square()).sum(1)
        notes = self._frame_weights @ (config.noise_weight * noisier + config.fundamental_weight * weaker)
        changed = self._level_changes(power) - self._levels
        # Mean powers and Gram matrices are cheaply met by one loud burst, which a square would allow.
        bursts = (louder - louder.mean()).relu().pow(4).mean()
        rhythm = (
            louder.square().mean()
            + _BURST_WEIGHT * bursts
            + self._weights.rhythm * changed.mean(1).square().mean()
        )
        content = rhythm + notes + self._weights.envelope * (changed.square().mean(0) @ self._speech_bands)

        static, moving = self._gains.parts(variable)
        changes = (moving, moving.diff(dim=1), static.diff(dim=2) / 2)
        roughness = torch.stack([(self._freedom * change.square()).mean() for change in changes]).sum()
        return (
            self._weights.style * style + self._weights.content * content + config.smooth_weight * roughness
        )

    def _noise_shares(self, layers: torch.Tensor) -> torch.Tensor:
        """(frames, bands)."""
        return layers[NOISE] / (layers.sum(0) + FLOOR)

    def _level_changes(self, power: torch.Tensor) -> torch.Tensor:
        """(frames, bands): about each band's mean, so that a static gain is free."""
        levels = (power + FLOOR).log() / 2
        return levels - levels.mean(0)


def _treble_share(power: torch.Tensor, bands: MelBands) -> torch.Tensor:
    spectrum = power.mean(0) * bands.widths + 1e-12
    return spectrum[bands.centres_hz > _TREBLE_HZ].sum() / spectrum.sum() + 0.1 * FLOOR


def _rms(values: torch.Tensor) -> torch.Tensor:
    """Along the first axis, with a finite gradient at zero."""
    return (values.square().mean(0) + 1e-4).sqrt()
