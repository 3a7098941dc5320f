"""Finding, for each frame of the content, a frame of the style and a transposition that suit it."""

from dataclasses import dataclass

import torch

from timbreworks.audio.filters import chroma_filters, mel_filters
from timbreworks.audio.stft import Stft

STEPS_PER_OCTAVE = 24
FLOOR = 2e-3  # 60 dB under an average bin at the working level
_BANDS = 40
_COEFFICIENTS = 14
_LOUDNESS_WEIGHT = 8.0
_COST_PER_STEP = 1.0  # of transposing, which also moves the formants
_NEIGHBOURS = ((-2, 0.2), (0, 0.6), (2, 0.2))  # matching them too favours runs of frames over jitter
_PITCH_SECONDS = 0.09  # the shortest window that tells low notes apart


@dataclass(frozen=True, eq=False)
class Frames:
    """What frames are matched on, a row each."""

    timbre: torch.Tensor  # (frames, coefficients): MFCCs, standardised over the clip
    chroma: torch.Tensor  # (frames, steps): centred, of unit length
    tonality: torch.Tensor  # (frames,): how uneven the chroma is
    loudness: torch.Tensor  # (frames,): the mean log-mel level

    def in_context(self, rows: torch.Tensor) -> "Frames":
        """The given rows, with timbre and chroma as (rows, neighbours, features)."""

        def stacked(features: torch.Tensor) -> torch.Tensor:
            parts = [
                features[(rows + at).clamp(0, len(features) - 1)] * share**0.5 for at, share in _NEIGHBOURS
            ]
            return torch.stack(parts, dim=1)

        return Frames(stacked(self.timbre), stacked(self.chroma), self.tonality[rows], self.loudness[rows])


@dataclass(frozen=True, eq=False)
class Matches:
    frame: torch.Tensor
    steps: torch.Tensor  # to transpose it by
    agreement: torch.Tensor  # of the two chromas after that, from 0 to 1


class Analyser:
    def __init__(self, stft: Stft, sample_rate: int, device: torch.device) -> None:
        self._stft = stft
        self._mel = mel_filters(sample_rate, stft.n_fft, min(_BANDS, stft.n_fft // 8)).to(device)
        bands = (torch.arange(len(self._mel), device=device) + 0.5) / len(self._mel)
        orders = torch.arange(min(_COEFFICIENTS, len(bands)), device=device)
        self._dct = torch.cos(torch.pi * bands[:, None] * orders)
        window = 1 << round(_PITCH_SECONDS * sample_rate).bit_length()
        self._pitch_stft = Stft(2 * window, stft.hop_samples, window)
        self._chroma = chroma_filters(sample_rate, 2 * window, STEPS_PER_OCTAVE).to(device)

    def log_mel(self, magnitudes: torch.Tensor) -> torch.Tensor:
        return (self._mel @ magnitudes.square() + FLOOR**2).log() / 2

    def __call__(self, wave: torch.Tensor) -> Frames:
        log_mel = torch.cat([self.log_mel(block) for block in self._stft.magnitude_blocks(wave)], dim=1).T
        timbre = _standardised(log_mel @ self._dct)
        timbre[:, 0] *= _LOUDNESS_WEIGHT

        blocks = self._pitch_stft.magnitude_blocks(wave)
        chroma = torch.cat([self._chroma @ block.square() for block in blocks], dim=1).T.sqrt()
        centred = chroma - chroma.mean(1, keepdim=True)
        unevenness = centred.norm(dim=1) + 1e-12
        return Frames(timbre, centred / unevenness[:, None], unevenness / chroma.norm(dim=1), log_mel.mean(1))


def search(content: Frames, style: Frames, pitch_weight: float) -> Matches:
    """Both are in context. Pitch is matched up to the octave, so no frame moves more than half of one."""
    # Noise has a chroma too, but cannot carry a note.
    trust = (style.tonality / content.tonality[:, None]).clamp(max=1)
    cost, steps = torch.full_like(trust, torch.inf), torch.zeros_like(trust)
    for step in range(-STEPS_PER_OCTAVE // 2, STEPS_PER_OCTAVE // 2) if pitch_weight else [0]:
        agreement = trust * (content.chroma.flatten(1) @ style.chroma.roll(step, 2).flatten(1).T)
        candidate = _COST_PER_STEP * abs(step) - pitch_weight * agreement
        steps.masked_fill_(candidate < cost, step)
        cost = torch.minimum(cost, candidate)
    frame = (torch.cdist(content.timbre.flatten(1), style.timbre.flatten(1)).square() + cost).argmin(1)
    cost, steps = (values.gather(1, frame[:, None])[:, 0] for values in (cost, steps))
    agreement = (_COST_PER_STEP * steps.abs() - cost) / max(pitch_weight, 1e-6)
    return Matches(frame, steps, agreement.clamp(0, 1))


def _standardised(values: torch.Tensor) -> torch.Tensor:
    return (values - values.mean(0)) / values.std(0, correction=0).clamp(min=1e-6)
