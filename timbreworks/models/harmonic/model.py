"""Audio to pitch and loudness, those through the LSTM to a synthesiser's controls, and those to audio.

After Engel and others (2020), "DDSP: differentiable digital signal processing".
"""

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import nn

from timbreworks.audio.level import CEILING, WORKING_RMS
from timbreworks.audio.tuning import hertz_of
from timbreworks.models.harmonic.analysis import Analyser, Analysis, pitch_of, ramp
from timbreworks.models.harmonic.bands import band_triangles, envelope_at
from timbreworks.models.harmonic.loss import spectral_losses
from timbreworks.models.harmonic.recurrences import State
from timbreworks.models.harmonic.room import Room
from timbreworks.models.harmonic.synthesis import (
    FILTER_BANDS,
    HARMONICS,
    Controls,
    Filters,
    Noise,
    Oscillator,
)
from timbreworks.models.timbre import LstmAutoencoder, TimbreAutoencoder, TimbreModelConfig
from timbreworks.settings import setting

PitchRange = tuple[float, float]  # MIDI
MOST_OCTAVES = 3
_LATENCY_SECONDS = 512 / 44100
_PITCH_KNOTS = torch.arange(27.0, 103, 3)
_ENVELOPE_BANDS, _SPREAD_BANDS = 64, 12
_NUMBERED = 12  # the first harmonics also have a gain each
_RANGE_MARGIN = 2.0  # semitones above, which transposing in training covers well
_MOST_SPREAD = 1.3  # 5.6 dB, that of a partial in a diffuse room
_STEADY_HZ = (40.0, 260.0)  # a low note wavers and echoes less, since its few periods soon lose their pitch
_TILT_SEMITONES, _TILT_HZ = 5.0, 1000.0  # how far under the range the tilt is full, and its pivot
_USUAL_PEAK = 1.5 * WORKING_RMS
_KNEE = 0.9  # louder samples are bent towards the ceiling
_LARGEST_INPUT = 16.0


@dataclass
class PlayConfig:
    octaves: int = setting(0, at_least=-MOST_OCTAVES, at_most=MOST_OCTAVES)
    room: float = setting(1.0, at_least=0, at_most=2)


class HarmonicAutoencoder(LstmAutoencoder):
    """Causal, with a delay of `latency` samples. Where no single voice is found, it equalises the input."""

    knots: torch.Tensor
    numbers: torch.Tensor
    tilts: torch.Tensor
    triangles: torch.Tensor

    def __init__(self, config: TimbreModelConfig, pitch_range: PitchRange | None = None) -> None:
        self._sizes = [_ENVELOPE_BANDS, FILTER_BANDS, _NUMBERED, _SPREAD_BANDS]
        super().__init__(config, len(_PITCH_KNOTS) + 5, sum(self._sizes), bypass=True)
        rate, hop = config.sample_rate, config.hop_samples
        low, high = pitch_range or (0, 127)
        self._lowest, self._highest = low, high + _RANGE_MARGIN
        self.latency = round(_LATENCY_SECONDS * rate)
        self.analyser = Analyser(rate, hop, self.latency)
        self.oscillator = Oscillator(rate, hop)
        self.filters = Filters(rate, hop, self.latency)
        self.noise = Noise(hop, self.filters.size)
        self.room = Room(rate, hop)
        self.mean_spectrum = nn.Parameter(torch.zeros(FILTER_BANDS))
        # Outputs of zero are a dull tone over faint noise, which is nearer to any instrument than a flat one.
        tilts = [torch.linspace(0, -16, _ENVELOPE_BANDS), torch.linspace(-2, -13, FILTER_BANDS)]
        self.register_buffer(
            "tilts",
            torch.cat([*tilts, torch.zeros(_NUMBERED), torch.full((_SPREAD_BANDS,), -1.5)]),
            persistent=False,
        )
        self.register_buffer(
            "triangles", band_triangles(FILTER_BANDS, config.n_fft, rate).T, persistent=False
        )
        self.register_buffer("knots", _PITCH_KNOTS.clone(), persistent=False)
        self.register_buffer("numbers", torch.arange(1.0, HARMONICS + 1), persistent=False)

        self._history = max(self.analyser.span, self.filters.span) - hop
        self.state_sizes = {"history": self._history}
        self.state_sizes |= dict.fromkeys(("hidden", "cell") if self.lstm else (), config.lstm_units)
        for part in (self.analyser, self.oscillator, self.filters, self.noise, self.room):
            self.state_sizes |= part.state_sizes

    def initial_state(self, batch: int = 1) -> State:
        sizes = list(self.state_sizes.values())
        return dict(
            zip(self.state_sizes, self.numbers.new_zeros(batch, sum(sizes)).split(sizes, 1), strict=True)
        )

    def forward(
        self, audio: torch.Tensor, state: State | None = None, config: PlayConfig | None = None
    ) -> tuple[torch.Tensor, State]:
        """(batch, a whole number of hops) to as many samples, and the state for those that follow."""
        return self.play(audio, state, config)[:2]

    def play(
        self, audio: torch.Tensor, state: State | None = None, config: PlayConfig | None = None
    ) -> tuple[torch.Tensor, State, Analysis]:
        config = config or PlayConfig()
        state = dict(state or self.initial_state(len(audio)))
        audio = audio.where(audio.abs() < math.inf, 0).clamp(-_LARGEST_INPUT, _LARGEST_INPUT)
        wave = torch.cat([state["history"], audio], 1)
        state["history"] = wave[:, -self._history :]
        analysis = self.analyser(self._for(self.analyser.span, wave), state)
        hertz, before = analysis.hertz * 2.0**config.octaves, analysis.hertz_before * 2.0**config.octaves
        controls = self.controls(analysis, hertz, state)

        mix = analysis.solo * (math.pi / 2)
        level = (analysis.level * mix.sin())[..., None]
        depth = ramp(hertz, *_STEADY_HZ)[..., None]
        (draws, noise), gains = self.noise(hertz, state), level * (controls.noise / 2).exp()
        harmonics = self.oscillator.harmonics(controls, level, depth, draws, state)
        tone = self.oscillator(harmonics, hertz, before, state)
        wanted = self.log_mean_spectrum().exp()
        rest = self.filters(self._for(self.filters.span, wave), noise, gains, mix.cos(), wanted, state)
        made = self.room(
            tone + rest, analysis.level[..., None], controls.spread, config.room * depth, state
        ).flatten(1)
        within = made.clamp(-_KNEE, _KNEE)
        return within + (CEILING - _KNEE) * ((made - within) / (CEILING - _KNEE)).tanh(), state, analysis

    def controls(self, analysis: Analysis, hertz: torch.Tensor, state: State) -> Controls:
        """A note under the range takes the formants of one as far inside it.

        Its partials lie closer, and would crowd the bass. So they also rise by up to 3 dB an octave.
        """
        under = self._lowest - pitch_of(hertz)[..., None]
        pitch = (self._lowest + under.abs()).clamp(max=self._highest)
        others = [ramp(analysis.loudness, -50, 0), (analysis.rise / 6).tanh(), ramp(analysis.leap, 0, 1)]
        pitched = torch.cat([(1 - (pitch - self.knots).abs() / 3).clamp(min=0), (pitch - 66) / 36], -1)
        voiced = analysis.voiced[..., None]
        features = torch.cat([pitched * voiced, voiced, torch.stack(others, -1)], -1)
        memory = (state["hidden"][None].contiguous(), state["cell"][None].contiguous()) if self.lstm else None
        outputs, memory = self.decoded(self.encoder(2 * features), memory)
        if memory:
            state["hidden"], state["cell"] = memory[0][0], memory[1][0]

        with torch.autocast(hertz.device.type, enabled=False):
            outputs = (4 * outputs.float() + self.tilts).clamp(-40, 20)
            envelope, noise, numbered, spread = outputs.split(self._sizes, -1)
            rate, partials = self.config.sample_rate, hertz[..., None] * self.numbers
            harmonics = envelope_at(envelope, partials.clamp(min=hertz_of(self._lowest)), rate)
            harmonics = (
                harmonics + ramp(under, 0, _TILT_SEMITONES) * (partials / _TILT_HZ).clamp(max=10).log()
            )
            harmonics = (harmonics + F.pad(numbered, (0, HARMONICS - _NUMBERED))).exp()
            # They fade out below the Nyquist frequency, which a glide would otherwise cross.
            harmonics = harmonics * ramp(partials, 0.48 * rate, 0.45 * rate) * (hertz[..., None] / 440)
            total = harmonics.sum(-1, keepdim=True) + noise.exp() @ self.filters.widths[:, None]
            spread = envelope_at(_MOST_SPREAD * spread.sigmoid(), partials, rate)
            return Controls(harmonics / total, spread, noise - total.log(), numbered)

    def log_mean_spectrum(self) -> torch.Tensor:
        """The instrument's shares of power by band. The factor lets an optimiser's small steps span them."""
        return (20 * self.mean_spectrum + 1.5 * self.tilts.split(self._sizes)[1]).log_softmax(0)

    def frame_losses(self, inputs: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
        hop, first = self.config.hop_samples, self.config.edge_frames + self.config.context_frames
        last = self.stft.frames(inputs.shape[1]) - first
        state = self.analyser.with_peak(self.initial_state(len(inputs)), _USUAL_PEAK)
        with torch.autocast(inputs.device.type, enabled=False):
            wave = F.pad(inputs, (self.analyser.span, self.latency))
            wave = wave[:, first * hop + self.latency : (last - 1) * hop + self.latency + self.analyser.span]
            analysis = self.analyser(wave, state)
        controls = self.controls(analysis, analysis.hertz, state)
        with torch.autocast(inputs.device.type, enabled=False):
            frames = self.stft(targets, first, last).mT
            return spectral_losses(
                analysis, controls, self.log_mean_spectrum(), self.triangles, frames, self.config
            )

    def _for(self, span: int, wave: torch.Tensor) -> torch.Tensor:
        return wave[:, self._history + self.config.hop_samples - span :]


def build_timbre_model(
    config: TimbreModelConfig, pitch_range: PitchRange | None = None
) -> HarmonicAutoencoder | TimbreAutoencoder:
    return (
        HarmonicAutoencoder(config, pitch_range) if config.coding == "harmonic" else TimbreAutoencoder(config)
    )
