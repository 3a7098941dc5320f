"""The parallel translator: WaveNets at the frame rate, which shape a harmonic excitation and a noise.

Each voice of the excitation is a row of its own, so a chord costs more rows and nothing else.
"""

import math
from typing import NamedTuple, cast

import torch
import torch.nn.functional as F
from torch import nn

from timbreworks.audio.filters import triangles
from timbreworks.audio.level import WORKING_RMS
from timbreworks.audio.stft import Stft, magnitude
from timbreworks.audio.tuning import hertz_of
from timbreworks.models.dilated_conv import convolve
from timbreworks.models.wavenet import DomainClassifier, StackConfig, TranslatorModelConfig

LEAD_SECONDS, TAIL_SECONDS = 0.04, 0.3  # a voice sounds this long before a note's onset, and after its end
NOISE_BANDS = 48
FLUTTER_SECONDS = 0.048  # a partial's random swings of level are about this long
_HARMONICS = 64
_MEASURED_HARMONICS, _MEASURED_SEMITONES = 8, 0.4
_WINDOW_SECONDS = 0.064
_FAINTEST = 1e-5
_AGE_SECONDS = (0.0, 0.016, 0.032, 0.048, 0.064, 0.09, 0.13, 0.2, 0.3, 0.45, 0.7, 1.1, 2.0, 4.0)
_RELEASE_SECONDS = (0.0, 0.008, 0.024, 0.05, 0.1, 0.2, TAIL_SECONDS)
_REGISTERS, _MIDDLE_PITCH = tuple(range(28, 104, 3)), 64
_RESONANCES, _LOWEST_HZ = 160, 50.0
_OUTPUT_GAIN = 3.0  # log amplitudes span many units, and weights move by little in a short run
_PIANO_STIFFNESS, _STIFFNESS_DOUBLES = 4e-4, 8.5  # at middle C, and in so many semitones
_BEND_QUANTILE, _BEND_HEADROOM = 0.85, 2.5
_FLUTTER_QUANTILE, _DEEPEST_FLUTTER = 0.45, 0.35
_STRAY_PITCHES, _RANGE_UNIT = (
    0.02,
    36.0,
)  # the share beyond each end of a range; the semitones in a weight of 1


class Excitation(NamedTuple):
    """The channels of a (..., voices, frames, channels) tensor. A note's frames are one run of a voice."""

    level: torch.Tensor  # a note's peak amplitude; each frame's RMS in the unpitched voice; 0 in a rest
    pitch: torch.Tensor  # MIDI, the same throughout a note; 0 for no pitch
    bend: torch.Tensor  # semitones from that pitch
    age: torch.Tensor  # seconds since the voice began to sound, `LEAD_SECONDS` before the onset
    released: torch.Tensor  # seconds since the note ended; 0 until then

    @classmethod
    def of(cls, voices: torch.Tensor) -> "Excitation":
        """Also of latents, which begin with the excitation."""
        return cls(*voices[..., :EXCITATION_CHANNELS].unbind(-1))


EXCITATION_CHANNELS = len(Excitation._fields)


class Controls(NamedTuple):
    """What the synthesiser plays, for each (..., voice, frame)."""

    hertz: torch.Tensor  # of the fundamental
    ratios: torch.Tensor  # (..., harmonics): each partial's frequency over the fundamental's
    amplitudes: torch.Tensor  # (..., harmonics)
    noise: torch.Tensor  # (..., NOISE_BANDS): the variance of a white noise that is as strong there


class FrameWaveNet(nn.Module):
    """Gated, dilated layers with skips, on (..., frames, channels). It looks ahead as far as back."""

    def __init__(self, inputs: int, stack: StackConfig, outputs: int) -> None:
        super().__init__()
        width, self._dilations = stack.channels, stack.dilations
        self.first = nn.Linear(inputs, width)
        self.dilated = nn.ModuleList(nn.Conv1d(width, 2 * width, 3) for _ in self._dilations)
        self.mixes = nn.ModuleList(nn.Linear(width, 2 * width) for _ in self._dilations)
        self.head, self.last = nn.Linear(width, 2 * width), nn.Linear(2 * width, outputs)

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        hidden = skips = self.first(input.flatten(0, -3))
        for conv, mix, dilation in zip(self.dilated, self.mixes, self._dilations, strict=True):
            weight, bias = cast(tuple[torch.Tensor, torch.Tensor], (conv.weight, conv.bias))
            signal, gate = convolve(hidden, weight, bias, dilation, dilation).chunk(2, dim=2)
            residual, skip = mix(signal.tanh() * gate.sigmoid()).chunk(2, dim=2)
            hidden, skips = hidden + residual, skips + skip
        return self.last(F.gelu(self.head(skips))).float().unflatten(0, input.shape[:-2])


class Ramps(nn.Module):
    """A value as one ramp between each two knots. A linear layer makes any piecewise linear curve of them.

    All are 0 at `origin`. With weights that start at 0, the curve stays level past the values it has seen.
    """

    knots: torch.Tensor
    widths: torch.Tensor
    offsets: torch.Tensor

    def __init__(self, knots: tuple[float, ...], origin: float = 0.0) -> None:
        super().__init__()
        edges, self.count = torch.tensor(knots), len(knots) - 1
        self.register_buffer("knots", edges[:-1], persistent=False)
        self.register_buffer("widths", edges.diff(), persistent=False)
        self.register_buffer("offsets", ((origin - self.knots) / self.widths).clamp(0, 1), persistent=False)

    def forward(self, values: torch.Tensor) -> torch.Tensor:
        return ((values[..., None] - self.knots) / self.widths).clamp(0, 1) - self.offsets


class NoteFeatures(nn.Module):
    """The excitation as the networks take it: the pitch comes first, in `register.count` channels."""

    def __init__(self) -> None:
        super().__init__()
        self.register = Ramps(_REGISTERS, _MIDDLE_PITCH)
        self.age, self.release = Ramps(_AGE_SECONDS), Ramps(_RELEASE_SECONDS)
        self.count = self.register.count + self.age.count + self.release.count + 3

    def forward(self, excitation: Excitation) -> torch.Tensor:
        level, pitch, _, age, released = excitation
        is_on, is_pitched = level > 0, pitch > 0
        loudness = (level / WORKING_RMS).log().clamp(-3, 1.5) / 2
        register = self.register(pitch.where(is_pitched, _MIDDLE_PITCH))
        flags = torch.stack([is_on, ~is_pitched, loudness], dim=-1)
        return torch.cat([register, self.age(age), self.release(released), flags], dim=-1) * is_on[..., None]

    def network(self, more_inputs: int, stack: StackConfig, outputs: int) -> FrameWaveNet:
        network = FrameWaveNet(self.count + more_inputs, stack, outputs)
        network.first.weight.data[:, : self.register.count] = 0
        return network


class VoiceEncoder(nn.Module):
    """It takes each voice's harmonics, and what lies between them. Its latents say how a note is played."""

    multiples: torch.Tensor

    def __init__(self, config: TranslatorModelConfig) -> None:
        super().__init__()
        window = 2 * round(_WINDOW_SECONDS * config.sample_rate / 2)
        self._stft, self._rate = Stft(window, config.frame_samples), config.sample_rate
        orders, aside = torch.arange(1.0, _MEASURED_HARMONICS + 1), 2 ** (_MEASURED_SEMITONES / 12)
        multiples = torch.cat([orders, orders / aside, orders * aside, orders + 0.5])
        self.register_buffer("multiples", multiples, persistent=False)
        self.features = NoteFeatures()
        self.network = self.features.network(len(multiples), config.encoder, config.latents)
        self.reach = sum(config.encoder.dilations) + -(-window // config.frame_samples)  # frames, each way

    def forward(self, wave: torch.Tensor, voices: torch.Tensor) -> torch.Tensor:
        """(batch, samples) and its excitation, to that excitation with the learnt latents after it."""
        excitation, is_on = Excitation.of(voices), voices[..., :1] > 0
        measured = self._amplitudes(
            wave, excitation.pitch.where(excitation.pitch > 0, _MIDDLE_PITCH), self.multiples
        )
        levels = (measured / (excitation.level[..., None] + _FAINTEST) + 1e-3).log() / 3 + 1
        latents = self.network(torch.cat([self.features(excitation), levels * is_on], dim=-1))
        return torch.cat([voices, latents.tanh() * is_on], dim=-1)

    def harmonic_levels(self, wave: torch.Tensor, voices: torch.Tensor) -> torch.Tensor:
        """Log amplitudes (batch, voices, frames, harmonics)."""
        _, pitch, bend, _, _ = Excitation.of(voices)
        return (self._amplitudes(wave, pitch + bend, self.multiples[:_MEASURED_HARMONICS]) + _FAINTEST).log()

    def _amplitudes(self, wave: torch.Tensor, pitches: torch.Tensor, multiples: torch.Tensor) -> torch.Tensor:
        spectrum = centred_frames(self._stft, wave, pitches.shape[2]) * (4 / self._stft.n_fft)
        bins = (hertz_of(pitches) * (self._stft.n_fft / self._rate))[..., None] * multiples
        return _interpolated(spectrum[:, None].expand(-1, pitches.shape[1], -1, -1), bins)


class ParallelDecoder(nn.Module):
    """A WaveNet gives each frame's harmonics and noise. A few more weights hold for the whole domain."""

    orders: torch.Tensor
    start: torch.Tensor
    band_shares: torch.Tensor

    def __init__(self, config: TranslatorModelConfig) -> None:
        super().__init__()
        self.sample_rate, self.frame_samples = config.sample_rate, config.frame_samples
        self.reach = sum(config.decoder.dilations)  # frames, each way
        self.features = NoteFeatures()
        self.network = self.features.network(config.latents, config.decoder, _HARMONICS + NOISE_BANDS)
        self.network.last.weight.data /= 10
        self.resonances = nn.Parameter(torch.zeros(_RESONANCES))  # log gains along log frequency
        self.stiffness = nn.Parameter(torch.zeros(1))  # it stretches the partials: 1 is a piano's
        self.usual_bend = nn.Parameter(torch.full((1,), 0.15))  # so a piano takes on no singer's vibrato
        self.range = nn.Parameter(torch.tensor([-1.0, 1.0]))  # a note beyond it has the timbre of its end
        self.log_polyphony = nn.Parameter(torch.zeros(1))  # of the notes that are usually held together
        self.flutter = nn.Parameter(torch.zeros(_MEASURED_HARMONICS))  # of each log amplitude
        orders = torch.arange(1.0, _HARMONICS + 1)
        self.register_buffer("orders", orders, persistent=False)
        start = torch.cat([-1 - 1.5 * orders.log(), torch.linspace(-4, -6.5, NOISE_BANDS)])
        self.register_buffer("start", start, persistent=False)
        self.register_buffer("band_shares", noise_filters(1024, self.sample_rate).mean(1), persistent=False)

    def forward(self, latents: torch.Tensor) -> Controls:
        excitation = Excitation.of(latents)
        level, pitch, _, age, released = (channel[..., None] for channel in excitation)
        low, high = _MIDDLE_PITCH + _RANGE_UNIT * self.range.detach()
        in_range = excitation._replace(pitch=excitation.pitch.clamp(low, high) * (excitation.pitch > 0))
        inputs = torch.cat([self.features(in_range), latents[..., EXCITATION_CHANNELS:] * (level > 0)], -1)
        gains = self.start + _OUTPUT_GAIN * self.network(inputs)
        harmonics, noise = gains.split([_HARMONICS, NOISE_BANDS], dim=-1)

        stretch = _PIANO_STIFFNESS * self.stiffness * 2 ** ((pitch - 60) / _STIFFNESS_DOUBLES)
        ratios = self.orders * (1 + stretch * (self.orders.square() - 1)).clamp(min=0.5).sqrt()
        hertz, nyquist = self.fundamental(excitation), self.sample_rate / 2
        partials = hertz[..., None] * ratios.detach()
        places = (partials / _LOWEST_HZ).log() * ((_RESONANCES - 1) / math.log(nyquist / _LOWEST_HZ))
        harmonics = harmonics + _interpolated(self.resonances, places.flatten()).view_as(places)
        below_nyquist = ((nyquist - partials) / (0.02 * nyquist)).clamp(0, 1)

        edges = (2 * age / LEAD_SECONDS).clamp(max=1) * (3 - 3 * released / TAIL_SECONDS).clamp(0, 1)
        amplitudes = harmonics.clamp(-20, 3).exp() * below_nyquist * (level * edges * (pitch > 0))
        noise = (2 * noise.clamp(-20, 3)).exp()
        # With no pitch, the decoder chooses only the colour: a domain may have had no such sound to learn.
        scale = edges.square().where(pitch > 0, 1 / (noise * self.band_shares).sum(-1, keepdim=True))
        return Controls(hertz, ratios, amplitudes, noise * (level.square() * scale))

    def fundamental(self, excitation: Excitation) -> torch.Tensor:
        """In hertz."""
        widest = _BEND_HEADROOM * self.usual_bend.detach().clamp(min=0.01)
        return hertz_of(excitation.pitch + widest * (excitation.bend / widest).tanh())

    def own_noise(self, controls: Controls, excitation: Excitation) -> torch.Tensor:
        """In chords, the noise learns to stand in for missed notes and echoes too. That would hiss."""
        share = (-2 * self.log_polyphony.clamp(min=0)).exp()
        return controls.noise * share.where(excitation.pitch[..., None] > 0, 1)

    def flutter_depths(self) -> torch.Tensor:
        """(harmonics,). At the steady levels that a spectral loss learns, all would sound like an organ."""
        depths = self.flutter.clamp(0, _DEEPEST_FLUTTER)
        return torch.cat([depths, depths[-1].expand(_HARMONICS - len(depths))])

    def quantile_loss(self, voices: torch.Tensor, levels: torch.Tensor) -> torch.Tensor:
        """(batch,). It fits `range`, `log_polyphony`, `usual_bend` and `flutter` to the domain's notes.

        `levels` are the first harmonics' log amplitudes, (batch, voices, frames, harmonics).
        """
        _, pitch, bend, age, released = Excitation.of(voices)
        is_held, register = (pitch > 0) & (released == 0), (pitch - _MIDDLE_PITCH) / _RANGE_UNIT
        together = is_held.sum(1, keepdim=True)
        is_alone = is_held & (together == 1)  # in a chord, the other notes add bends and swings
        of_bends = _pinball(bend.abs() - self.usual_bend, _BEND_QUANTILE)
        of_notes = _pinball(together.clamp(min=1).log() - self.log_polyphony, 0.5)
        for end, quantile in zip(self.range, (_STRAY_PITCHES, 1 - _STRAY_PITCHES), strict=True):
            of_notes = of_notes + _pinball(register - end, quantile)
        lag = max(1, round(FLUTTER_SECONDS * self.sample_rate / self.frame_samples))
        # A second difference, so that a steady decay counts for nothing.
        swings = (levels - 2 * levels.roll(lag, 2) + levels.roll(2 * lag, 2)).abs()
        is_steady = is_alone & (age > LEAD_SECONDS + 3 * FLUTTER_SECONDS)
        is_steady[:, :, : 2 * lag] = False
        of_swings = _pinball(swings - self.flutter, _FLUTTER_QUANTILE).mean(3)
        return (
            _mean_where(of_notes, is_held)
            + _mean_where(of_bends, is_alone)
            + _mean_where(of_swings, is_steady)
        )


class ParallelNetwork(nn.Module):
    def __init__(self, config: TranslatorModelConfig, domains: int) -> None:
        super().__init__()
        self.config = config
        config.check_memory(domains)
        self.encoder = VoiceEncoder(config)
        self.decoders = nn.ModuleList(ParallelDecoder(config) for _ in range(domains))

    def decoder(self, domain: int) -> ParallelDecoder:
        return cast(ParallelDecoder, self.decoders[domain])

    def forward(self, wave: torch.Tensor, voices: torch.Tensor, domain: int) -> Controls:
        return self.decoder(domain)(self.encoder(wave, voices))


class VoiceClassifier(nn.Module):
    """The confusion network. It is told each note's age, or a decay could hide in latents of a usual size."""

    def __init__(self, latents: int, channels: int, domains: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(*DomainClassifier(latents + 1, channels, domains))

    def forward(self, latents: torch.Tensor) -> torch.Tensor:
        """(batch, voices, frames, channels) to (batch, domains): the mean over the frames that sound."""
        latents = latents.flatten(1, 2)
        excitation = Excitation.of(latents)
        inputs = torch.cat([latents[..., EXCITATION_CHANNELS:], (3 * excitation.age[..., None]).tanh()], 2)
        is_on = (excitation.level > 0)[:, None]
        return (self.layers(inputs.mT).float() * is_on).sum(2) / is_on.sum(2).clamp(min=1)


def centred_frames(stft: Stft, wave: torch.Tensor, frames: int) -> torch.Tensor:
    """Magnitudes (batch, frames, bins), each centred on the middle of its hop."""
    return magnitude(stft(F.pad(wave, (stft.hop_samples - stft.hop_samples // 2, 0)), 1, frames + 1)).mT


def noise_filters(bins: int, sample_rate: int) -> torch.Tensor:
    """(NOISE_BANDS, bins): triangles on the mel scale, which sum to 1 at each frequency."""
    mels = torch.linspace(0, sample_rate / 2 / 700, bins).log1p()
    return triangles(mels * ((NOISE_BANDS - 1) / mels[-1]), NOISE_BANDS).T.contiguous()


def _pinball(excess: torch.Tensor, quantile: float) -> torch.Tensor:
    return quantile * excess + (-excess).relu()


def _mean_where(values: torch.Tensor, mask: torch.Tensor) -> torch.Tensor:
    return (values * mask).sum((1, 2)) / mask.sum((1, 2)).clamp(min=1)


def _interpolated(values: torch.Tensor, places: torch.Tensor) -> torch.Tensor:
    """Along the last axis."""
    places = places.clamp(0, values.shape[-1] - 1.001)
    below = places.long()
    return values.gather(-1, below).lerp(values.gather(-1, below + 1), places - below)
