"""Tricks that transfer has to beat, and faults for its scores to hear. Each takes content and style."""

from collections.abc import Callable

import scipy.fft
import torch

from timbreworks.audio.filters import mel_filters
from timbreworks.audio.phase import griffin_lim
from timbreworks.audio.stft import Stft, magnitude
from timbreworks.numba_cache import guarded_librosa

RATE = 22050
_STFT = Stft(1024, 256)


def plain_mix(content: torch.Tensor, style: torch.Tensor) -> torch.Tensor:
    return content + _looped(style, len(content))


def static_equaliser(content: torch.Tensor, style: torch.Tensor) -> torch.Tensor:
    spectrum = _STFT(content)
    gain = magnitude(_STFT(style)).mean(1) / magnitude(spectrum).mean(1)
    return _STFT.inverse(spectrum * gain[:, None], len(content))


def shaped_noise(content: torch.Tensor, style: torch.Tensor) -> torch.Tensor:
    white = _STFT(torch.randn(len(content), generator=torch.Generator().manual_seed(0)))
    noise = _STFT.inverse(white * magnitude(_STFT(style)).mean(1, keepdim=True), len(content))
    return content + noise * (content.std() / noise.std() / 3)


def octave_up(content: torch.Tensor, style: torch.Tensor) -> torch.Tensor:
    with guarded_librosa() as librosa:
        return torch.from_numpy(librosa.effects.pitch_shift(content.numpy(), sr=RATE, n_steps=12))


def random_band_gains(content: torch.Tensor, style: torch.Tensor) -> torch.Tensor:
    spectrum = _STFT(content)
    decibels = 6 * torch.randn(27, spectrum.shape[1], generator=torch.Generator().manual_seed(0))
    return _STFT.inverse(spectrum * 10 ** (decibels.repeat_interleave(19, dim=0) / 20), len(content))


def nearest_frames(content: torch.Tensor, style: torch.Tensor) -> torch.Tensor:
    def cepstra(magnitudes: torch.Tensor) -> torch.Tensor:
        log_mel = (mel_filters(RATE, _STFT.n_fft, 40) @ magnitudes.square() + 4e-6).log()
        keys = torch.from_numpy(scipy.fft.dct(log_mel.T.numpy(), norm="ortho")[:, :14])
        keys = (keys - keys.mean(0)) / keys.std(0)
        keys[:, 0] *= 4
        return keys

    frames = _STFT(style)
    chosen = frames[:, torch.cdist(cepstra(magnitude(_STFT(content))), cepstra(magnitude(frames))).argmin(1)]
    return griffin_lim(magnitude(chosen), _STFT, len(content), lambda a, b: chosen[:, a:b], 32)


def _looped(wave: torch.Tensor, length: int) -> torch.Tensor:
    return wave.repeat(length // len(wave) + 1)[:length]


BASELINES: dict[str, Callable[[torch.Tensor, torch.Tensor], torch.Tensor]] = {
    "Plain mix": plain_mix,
    "Static equaliser": static_equaliser,
    "The content with noise of the style's spectrum, 10 dB down": shaped_noise,
    "The content an octave up": octave_up,
    "The content under random band gains of 6 dB": random_band_gains,
    "Nearest frame by standardised MFCC": nearest_frames,
}
