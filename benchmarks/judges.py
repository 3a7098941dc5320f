"""Judges of a transfer that the product does not use. `make bench` installs the ones that are not ours."""

import contextlib
import functools
import io
import logging
import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.spatial.distance
import torch

from timbreworks.audio.clip import Clip
from timbreworks.audio.level import at_rate_and_rms
from timbreworks.audio.write import write_clip
from timbreworks.models import auditory
from timbreworks.numba_cache import guarded_librosa

_ENCODER, _ENCODER_LAYER = "facebook/wav2vec2-base-960h", 2
_RECOGNISER = "openai/whisper-tiny"
PYIN_HOP_SECONDS = 0.016

_cached = functools.lru_cache(maxsize=128)


def note_f1(result: Clip, content: Clip) -> float:
    """Of Basic Pitch's notes in the result against those in the content: pitch, and onset within 50 ms."""
    import mir_eval

    wanted, found = _basic_pitch_notes(content), _basic_pitch_notes(result)
    if not len(wanted[1]) or not len(found[1]):
        return 0.0
    return mir_eval.transcription.precision_recall_f1_overlap(*wanted, *found, offset_ratio=None)[2]


def pitch_kept(result: Clip, content: Clip) -> float:
    """Of the content's voiced frames by pYIN, the share that the result has within 50 cents."""
    wanted, found = pyin(content), pyin(result)
    return float(np.mean(np.abs(found - wanted)[~np.isnan(wanted)] < 0.5))


def flicker(result: Clip, content: Clip, style: Clip) -> float:
    """The spectrum's median change in 35 ms, over that of the livelier input."""
    return _spectral_change(result) / max(_spectral_change(content), _spectral_change(style))


def timbre_distance(result: Clip, style: Clip) -> float:
    """The maximum mean discrepancy of MFCCs 1 to 12, with a Gaussian kernel of the median width."""
    ours, theirs = _mean_mfccs(result), _mean_mfccs(style)
    squared = scipy.spatial.distance.pdist(np.concatenate([ours, theirs]), "sqeuclidean")
    kernel = np.exp(-scipy.spatial.distance.squareform(squared) / np.median(squared))
    weights = np.repeat([1 / len(ours), -1 / len(theirs)], [len(ours), len(theirs)])
    return float(weights @ kernel @ weights)


def encoder_gain(result: Clip, content: Clip, style: Clip) -> float:
    """The share removed of the distance to the style, in the mean and spread of a wav2vec 2.0 layer."""
    left, whole = ((_encoder_moments(clip) - _encoder_moments(style)).norm() for clip in (result, content))
    return float(1 - left / whole)


def auditory_gain(result: Clip, content: Clip, style: Clip) -> float:
    """The same share, averaged over the classes of McDermott and Simoncelli's statistics."""
    found, original, wanted = map(_auditory_statistics, (result, content, style))
    shares = [(found[n] - wanted[n]).norm() / (original[n] - wanted[n]).norm() for n in auditory.STATISTICS]
    return 1 - float(np.mean(shares))


def word_error_rate(result: Clip, content: Clip) -> float:
    """Of what Whisper hears in the result against what it hears in the content, and at most 1."""
    wanted, found = _words(content), _words(result)
    edits = list(range(len(found) + 1))
    for row, word in enumerate(wanted, 1):
        before, edits = edits, [row]
        for column, heard in enumerate(found):
            edits.append(min(before[column] + (word != heard), before[column + 1] + 1, edits[-1] + 1))
    return min(1.0, edits[-1] / len(wanted))


def treble_db(clip: Clip, above_hz: float = 12_000) -> float:
    """The share of the power that lies above a frequency."""
    power = np.abs(np.fft.rfft(clip.samples * np.hanning(len(clip.samples)))) ** 2
    is_treble = np.fft.rfftfreq(len(clip.samples), 1 / clip.sample_rate) > above_hz
    return float(10 * np.log10(power[is_treble].sum() / power.sum() + 1e-15))


@_cached
def pyin(clip: Clip) -> np.ndarray:
    """The MIDI pitch of each frame, and NaN where it is not voiced."""
    with guarded_librosa() as librosa:
        hertz, _, _ = librosa.pyin(
            clip.at_rate(16000),
            fmin=65,
            fmax=2093,
            sr=16000,
            frame_length=1024,
            hop_length=round(16000 * PYIN_HOP_SECONDS),
            resolution=0.2,
        )
        return librosa.hz_to_midi(hertz)


@_cached
def _basic_pitch_notes(clip: Clip) -> tuple[np.ndarray, np.ndarray]:
    """Intervals in seconds, and pitches in hertz."""
    inference, model = _basic_pitch()
    with (
        tempfile.TemporaryDirectory() as scratch,
        contextlib.redirect_stdout(io.StringIO()),
        guarded_librosa(),
    ):
        write_clip(path := Path(scratch, "clip.wav"), Clip(at_rate_and_rms(clip, 22050, 0.05), 22050))
        notes = np.array([note[:3] for note in inference.predict(path, model)[2]]).reshape(-1, 3)
    return notes[:, :2], 440 * 2 ** ((notes[:, 2] - 69) / 12)


@functools.cache
def _basic_pitch() -> tuple[Any, Any]:
    logging.disable(logging.WARNING)  # it names each back end that is absent
    with warnings.catch_warnings(action="ignore"), guarded_librosa():
        from basic_pitch import ICASSP_2022_MODEL_PATH, inference
    logging.disable(logging.NOTSET)
    return inference, inference.Model(ICASSP_2022_MODEL_PATH)


@_cached
def _spectral_change(clip: Clip) -> float:
    with guarded_librosa() as librosa:
        frames = np.abs(librosa.stft(at_rate_and_rms(clip, 22050, 0.1), n_fft=1024, hop_length=256)) ** 0.6
    frames /= np.linalg.norm(frames, axis=0) + 1e-9
    return float(np.median(1 - (frames[:, 3:] * frames[:, :-3]).sum(0)))


@_cached
def _mean_mfccs(clip: Clip) -> np.ndarray:
    """(windows, 12): means over 0.4 s, one every 0.1 s."""
    with guarded_librosa() as librosa:
        mfccs = librosa.feature.mfcc(y=at_rate_and_rms(clip, 22050, 0.1), sr=22050, n_mfcc=13)[1:]
    return np.lib.stride_tricks.sliding_window_view(mfccs, 17, axis=1)[:, ::4].mean(2).T


@_cached
@torch.no_grad()
def _encoder_moments(clip: Clip) -> torch.Tensor:
    wave = torch.from_numpy(at_rate_and_rms(clip, 16000, 1.0))
    features = _encoder()(wave[None]).last_hidden_state[0]
    return torch.cat([features.mean(0), features.std(0)])


@functools.cache
def _encoder() -> torch.nn.Module:
    import transformers

    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    return transformers.Wav2Vec2Model.from_pretrained(_ENCODER, num_hidden_layers=_ENCODER_LAYER).eval()


@_cached
def _auditory_statistics(clip: Clip) -> dict[str, torch.Tensor]:
    return auditory.AuditoryModel()(torch.from_numpy(at_rate_and_rms(clip, auditory.SAMPLE_RATE, 0.1)))


@_cached
def _words(clip: Clip) -> list[str]:
    processor, model = _recogniser()
    features = processor(at_rate_and_rms(clip, 16000, 0.05), sampling_rate=16000, return_tensors="pt")
    tokens = model.generate(features.input_features, language="en", max_new_tokens=round(8 * clip.seconds))
    return re.findall(r"[a-z']+", processor.decode(tokens[0], skip_special_tokens=True).lower())


@functools.cache
def _recogniser() -> tuple[Any, Any]:
    import transformers

    return (
        transformers.WhisperProcessor.from_pretrained(_RECOGNISER),
        transformers.WhisperForConditionalGeneration.from_pretrained(_RECOGNISER).eval(),
    )
