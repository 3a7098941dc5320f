"""The timbre autoencoder's input features, and what its outputs mean. Frames are (..., frames, bins)."""

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import nn

from timbreworks.audio.filters import mel_filters, triangles
from timbreworks.audio.level import WORKING_RMS
from timbreworks.audio.stft import StftConfig, magnitude

_INPUT_HZ = 3000.0
_ENVELOPE_HZ = 350.0
_FLOOR = 0.1  # of a frame's RMS magnitude: weaker partials are not lifted
_SHARPENING = 8
_GUIDE_FLOOR = 3e-3
_COMPRESSION = 0.4
_BANDS = 48
_FAINT = 0.03  # of the working level: fainter frames count for less


@dataclass(frozen=True)
class Encoded:
    features: torch.Tensor  # (..., frames, inputs), for the network
    guides: torch.Tensor  # (..., frames, any number, bins), which pass it by


class Polar(nn.Module):
    """The paper's: magnitude, cosine and sine, in and out (equations 1 and 3)."""

    def __init__(self, config: StftConfig) -> None:
        super().__init__()
        self.inputs = self.outputs = 3 * config.stft.bins

    def encode(self, frames: torch.Tensor) -> Encoded:
        size = magnitude(frames)
        return Encoded(torch.cat([size, frames.real / size, frames.imag / size], dim=-1), size[..., None, :0])

    def prediction(self, outputs: torch.Tensor, guides: torch.Tensor) -> torch.Tensor:
        size, cosine, sine = outputs.chunk(3, dim=-1)
        return torch.cat([size.relu(), cosine.tanh(), sine.tanh()], dim=-1)

    def loss(self, prediction: torch.Tensor, wanted: torch.Tensor) -> torch.Tensor:
        return (prediction - self.encode(wanted).features).square().mean(2)

    def decode(self, prediction: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor | None]:
        """Magnitudes, and complex numbers at the predicted angles."""
        size, cosine, sine = prediction.chunk(3, dim=-1)
        return size, torch.complex(cosine, sine)


class Partials(nn.Module):
    """In: where the partials lie and how loud the frame is. Out: the shape of its magnitudes.

    The input's own envelope is divided out, so the network has no timbre to copy and must supply one. Beside
    a value for each bin it says, band by band, how far to follow two guides: the input's partials, and their
    whole harmonic series. A dense layer alone would have to learn the place of every partial of every pitch.
    """

    bands: torch.Tensor
    spreading: torch.Tensor
    gathering: torch.Tensor
    scattering: torch.Tensor
    window_correlation: torch.Tensor

    def __init__(self, config: StftConfig) -> None:
        super().__init__()
        bins, hertz_a_bin = config.stft.bins, config.sample_rate / config.n_fft
        bands = mel_filters(config.sample_rate, config.n_fft, min(_BANDS, config.n_fft // 8))
        self.register_buffer("bands", bands.T, persistent=False)
        self.register_buffer("spreading", F.normalize(bands, p=1, dim=0), persistent=False)
        window = config.stft.window(bands)
        correlation = torch.fft.irfft(torch.fft.rfft(window, config.n_fft).abs().square())
        self.register_buffer("window_correlation", correlation / correlation[0], persistent=False)
        places = torch.arange(bins) * (hertz_a_bin / _ENVELOPE_HZ)
        weights = triangles(places, math.ceil(places[-1]) + 1)
        self.register_buffer("gathering", F.normalize(weights, p=1, dim=0), persistent=False)
        self.register_buffer("scattering", weights.T, persistent=False)
        self._input_bins = min(bins, round(_INPUT_HZ / hertz_a_bin))
        self._usual = WORKING_RMS * float(window.norm())  # a frame's RMS magnitude, by Parseval's theorem
        self.inputs, self.outputs = self._input_bins + 1, bins + 3 * len(bands)

    def encode(self, frames: torch.Tensor) -> Encoded:
        power, loudness = self._shape(frames)
        partials = power / (self._envelope(power) + _FLOOR**2)
        features = torch.cat(
            [partials[..., : self._input_bins].sqrt().sqrt(), loudness.clamp(min=1e-3).log()], dim=-1
        )
        return Encoded(
            features, torch.stack([partials, self._series(partials)], dim=-2).add(_GUIDE_FLOOR).log() / 4
        )

    def prediction(self, outputs: torch.Tensor, guides: torch.Tensor) -> torch.Tensor:
        """Log magnitudes with a mean power of one."""
        bins = guides.shape[-1]
        smooth = outputs[..., bins:].unflatten(-1, (3, -1)) @ self.spreading
        logs = outputs[..., :bins] + smooth[..., 0, :] + ((smooth[..., 1:, :] + 0.5) * guides).sum(-2)
        return (F.log_softmax(2 * logs, dim=-1).clamp(min=-40) + math.log(bins)) / 2

    def loss(self, prediction: torch.Tensor, wanted: torch.Tensor) -> torch.Tensor:
        power, loudness = self._shape(wanted)
        detail = (
            ((_COMPRESSION * prediction).exp() - (_COMPRESSION / 2 * power.log()).exp()).square().mean(-1)
        )
        # Where it is unsure of a partial's place, the first term alone would make the network drop it.
        ratios = ((2 * prediction).exp() @ self.bands + 1e-7) / (power @ self.bands + 1e-7)
        balance = ratios.log().square().mean(-1)
        return (loudness[..., 0] / _FAINT).clamp(max=1) * (10 * detail + 0.02 * balance)

    def decode(self, prediction: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor | None]:
        """Magnitudes of any size, and no angles."""
        return prediction.exp(), None

    def _shape(self, frames: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """Powers with a mean of one, and the level against the working one."""
        power = frames.real.square() + frames.imag.square() + 1e-20
        mean = power.mean(-1, keepdim=True)
        return power / mean, mean.sqrt() / self._usual

    def _envelope(self, power: torch.Tensor) -> torch.Tensor:
        return power @ self.gathering @ self.scattering

    def _series(self, partials: torch.Tensor) -> torch.Tensor:
        """A comb at every multiple of the fundamental: narrower autocorrelation peaks add harmonics."""
        correlation = torch.fft.irfft(partials)
        periodicity = correlation / (correlation[..., :1] * self.window_correlation.clamp(min=0.2))
        comb = torch.fft.rfft(periodicity.clamp(0, 1) ** _SHARPENING * self.window_correlation).real.relu()
        return comb / (self._envelope(comb) + 1e-3 * comb.mean(-1, keepdim=True))


CODINGS: dict[str, type[Polar | Partials]] = {"polar": Polar, "partials": Partials}
