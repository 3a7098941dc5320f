"""The two automatic scores of Mor and others (2018), table 2: how well a result follows its input's pitch."""

import numpy as np

from timbreworks.audio.clip import Clip
from timbreworks.numba_cache import guarded_librosa

_RATE, _HOP = 16000, 512
_LARGEST_SHIFT_SECONDS = 0.5


def pitch_correlations(content: Clip, result: Clip) -> tuple[float, float]:
    """Normalised correlation at the best shift, and after dynamic time warping. Both lie in [0, 1].

    The paper does not say how it reduces piptrack's peaks. Here each adds its magnitude to its semitone, so
    chords count. A single line in hertz would correlate well with any other melody, as all are positive.
    """
    wanted, made = _salience(content), _salience(result)
    frames, reach = min(wanted.shape[1], made.shape[1]), round(_LARGEST_SHIFT_SECONDS * _RATE / _HOP)
    wanted, made = wanted[:, :frames], made[:, :frames]
    padded = np.pad(made, ((0, 0), (reach, reach)))
    product = max(np.vdot(wanted, padded[:, shift : shift + frames]) for shift in range(2 * reach + 1))
    with guarded_librosa() as librosa:
        path = librosa.sequence.dtw(C=1 - wanted.T @ made)[1]
    warped = wanted[:, path[:, 0]], made[:, path[:, 1]]
    return float(product / _norms(wanted, made)), float(np.vdot(*warped) / _norms(*warped))


def _salience(clip: Clip) -> np.ndarray:
    """(pitch classes, frames), each frame of unit length or silent."""
    wave = np.pad(clip.at_rate(_RATE), (0, 2048))
    with guarded_librosa() as librosa:
        hertz, sizes = librosa.piptrack(y=wave, sr=_RATE, n_fft=2048, hop_length=_HOP, fmin=60, fmax=4000)
    rows, frames = np.nonzero(hertz)
    classes = np.rint(12 * np.log2(hertz[rows, frames] / 440)).astype(int) % 12
    salience = np.zeros((12, hertz.shape[1]))
    np.add.at(salience, (classes, frames), sizes[rows, frames])
    lengths = np.linalg.norm(salience, axis=0)
    return salience / np.maximum(lengths, 0.01 * lengths.max() + 1e-12)


def _norms(a: np.ndarray, b: np.ndarray) -> float:
    return float(np.linalg.norm(a) * np.linalg.norm(b)) + 1e-12
