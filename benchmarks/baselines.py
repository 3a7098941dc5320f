"""The classical tricks that optimisation transfer has to beat. Each takes content and style waves."""

from collections.abc import Callable

import scipy.fft
import torch

from timbreworks.audio.filters import mel_filters
from timbreworks.audio.phase import griffin_lim
from timbreworks.audio.stft import Stft, magnitude

RATE = 22050
_STFT = Stft(1024, 256)


def plain_mix(content: torch.Tensor, style: torch.Tensor) -> torch.Tensor:
    return content + _looped(style, len(content))


def static_equaliser(content: torch.Tensor, style: torch.Tensor) -> torch.Tensor:
    spectrum = _STFT(content)
    gain = magnitude(_STFT(style)).mean(1) / magnitude(spectrum).mean(1)
    return _STFT.inverse(spectrum * gain[:, None], len(content))


def loudness_curve(content: torch.Tensor, style: torch.Tensor) -> torch.Tensor:
    spectrum = _STFT(_looped(style, len(content)))
    gain = magnitude(_STFT(content)).norm(dim=0) / (magnitude(spectrum).norm(dim=0) + 1e-3)
    return _STFT.inverse(spectrum * gain, len(content))


def nearest_frames(content: torch.Tensor, style: torch.Tensor, standardise: bool = False) -> torch.Tensor:
    def cepstra(magnitudes: torch.Tensor) -> torch.Tensor:
        log_mel = (mel_filters(RATE, _STFT.n_fft, 40) @ magnitudes.square() + 4e-6).log()
        keys = torch.from_numpy(scipy.fft.dct(log_mel.T.numpy(), norm="ortho")[:, :14])
        if standardise:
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
    "Style under the content's loudness curve": loudness_curve,
    "Nearest frame by MFCC": nearest_frames,
    "Nearest frame by standardised MFCC": lambda content, style: nearest_frames(content, style, True),
}
