import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from timbreworks.audio import phase
from timbreworks.audio.filters import chroma_filters, mel_filters
from timbreworks.audio.spectrogram import Spectrogram, SpectrogramConfig
from timbreworks.audio.stft import Stft, magnitude
from timbreworks.audio.synthetic import random_melody
from timbreworks.numba_cache import guarded_librosa

WAVE = torch.from_numpy(random_melody("reed", 8, seed=2).samples)
STFT = Stft(512, 128)
TARGET = magnitude(STFT(WAVE))


def mismatch(wave):
    return float((magnitude(STFT(wave)) - TARGET).norm() / TARGET.norm())


def from_phase(angles, iterations):
    return phase.griffin_lim(TARGET, STFT, len(WAVE), lambda a, b: torch.exp(1j * angles[:, a:b]), iterations)


def random_angles():
    return 2 * torch.pi * torch.rand(TARGET.shape, generator=torch.Generator().manual_seed(0))


@given(st.integers(300, 5000), st.sampled_from([STFT, Stft(512, 160, 480), Stft(256, 128)]), st.data())
def test_any_range_of_frames_equals_torch_and_inverts(length, stft, data):
    wave, window = WAVE[1000 : 1000 + length], stft.window(WAVE)
    whole = torch.stft(
        wave, stft.n_fft, stft.hop_samples, len(window), window, pad_mode="constant", return_complex=True
    )
    first = data.draw(st.integers(0, whole.shape[1] - 1))
    last = data.draw(st.integers(first + 1, whole.shape[1]))
    torch.testing.assert_close(stft(wave, first, last), whole[:, first:last])
    torch.testing.assert_close(stft.inverse(stft(wave), length), wave, atol=1e-3, rtol=0)


def test_griffin_lim_equals_librosas():
    with guarded_librosa() as librosa:
        theirs = librosa.griffinlim(TARGET.numpy(), n_iter=5, hop_length=128, init=None, length=len(WAVE))
    ours = from_phase(torch.zeros_like(TARGET), 5).numpy()
    assert np.linalg.norm(ours - theirs) < 0.02 * np.linalg.norm(theirs)


def test_blocks_leave_no_trace(monkeypatch):
    whole = from_phase(random_angles(), 30)
    monkeypatch.setattr(phase, "BLOCK_FRAMES", 64)
    assert mismatch(from_phase(random_angles(), 30)) < 1.2 * mismatch(whole) < 0.2
    torch.testing.assert_close(from_phase(STFT(WAVE).angle(), 3), WAVE, atol=1e-4, rtol=0)


def test_spsi_is_far_better_than_random_phase():
    assert mismatch(from_phase(phase.spsi_angles(TARGET, STFT), 0)) < 0.3 * mismatch(
        from_phase(random_angles(), 0)
    )


@pytest.mark.parametrize(("frequency", "tolerance"), [("linear", 1e-5), ("log", 0.03)])
def test_a_spectrogram_can_be_undone(frequency, tolerance):
    spectrogram = Spectrogram(SpectrogramConfig(frequency, n_fft=512, hop_samples=128))
    assert (spectrogram.to_magnitude(spectrogram(WAVE)) - TARGET).norm() < tolerance * TARGET.norm()


def test_on_a_log_axis_each_octave_is_the_same_shift():
    spectrogram = Spectrogram(SpectrogramConfig(frequency="log", bands=400))
    tones = torch.sin(2 * torch.pi * torch.tensor([[500.0], [1000], [2000]]) * torch.arange(8000) / 22050)
    low, middle, high = spectrogram(tones).mean(2).argmax(1).tolist()
    assert middle - low == pytest.approx(399 / np.log2(11025 / 40), abs=1.5)
    assert high - middle == pytest.approx(middle - low, abs=1.5)


@given(
    st.sampled_from([1500, 4000, 8000, 16000, 22050, 44100, 96000]),
    st.sampled_from([256, 512, 744, 1024, 4096]),
    st.integers(8, 64),
    st.sampled_from([12, 24, 36]),
)
@pytest.mark.filterwarnings("ignore:Empty filters")
def test_mel_and_chroma_filters_equal_librosas(rate, n_fft, bands, classes):
    with guarded_librosa() as librosa:
        mel = librosa.filters.mel(sr=rate, n_fft=n_fft, n_mels=bands, norm=1)
        chroma = librosa.filters.chroma(sr=rate, n_fft=n_fft, n_chroma=classes, tuning=0)
    np.testing.assert_allclose(mel_filters(rate, n_fft, bands), mel, rtol=2e-7, atol=1e-12)
    np.testing.assert_allclose(chroma_filters(rate, n_fft, classes), chroma, rtol=2e-7, atol=1e-12)


def test_first_uses_of_librosa_take_turns(tmp_path, monkeypatch):
    monkeypatch.setenv("TIMBREWORKS_CACHE", str(tmp_path))
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    script = (
        "import time; from timbreworks.numba_cache import guarded_librosa\n"
        "with guarded_librosa() as librosa:\n"
        "    began = time.time(); time.sleep(1); import numba\n"
        "    print(began, time.time(), numba.config.CACHE_DIR)"
    )
    processes = [
        subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, text=True) for _ in "ab"
    ]
    first, second = sorted(process.communicate()[0].split() for process in processes)
    assert float(first[1]) <= float(second[0])
    assert first[2] == str(tmp_path / "numba")
