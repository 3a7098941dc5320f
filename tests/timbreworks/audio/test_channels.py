import numpy as np
import pytest
import scipy.signal
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st

import timbreworks
from timbreworks.audio.channels import with_image
from timbreworks.audio.clip import Clip
from timbreworks.audio.read import read_channels
from timbreworks.audio.stream import Stream
from timbreworks.audio.synthetic import melody, random_melody

RATE = 22050
NOISES = np.random.default_rng(0).standard_normal((4, 4 * RATE)).astype(np.float32) / 10
TUNE = melody("flute", [60, 67, 64, 72, 62], [1, 2, 1, 3, 1]).samples
STYLE = random_melody("reed", 5, seed=3)


def spread(result, *channels):
    result, *channels = (Stream.of(Clip(np.float32(samples), RATE)) for samples in (result, *channels))
    return with_image(result, channels).whole().samples


def balance_db(samples):
    return 20 * np.log10(samples[:, 0].std() / samples[:, 1].std())


@settings(max_examples=10)
@given(st.lists(st.sampled_from([-1, -0.4, 0, 0.2, 0.7, 1]), min_size=2, max_size=6).filter(any))
def test_a_panned_source_gives_the_very_result_with_those_gains(gains):
    gains = np.array(gains) / np.sqrt(np.mean(np.square(gains)))
    found = spread(NOISES[0], *np.outer(gains, NOISES[1]))
    assert min(np.abs(found - sign * np.outer(NOISES[0], gains)).max() for sign in (1, -1)) < 2e-3


@pytest.mark.parametrize("width", [0.3, 1])
def test_a_wide_source_stays_as_wide_and_folds_down_to_the_result(width):
    channels = NOISES[1] + width * NOISES[2], NOISES[1] - width * NOISES[2]
    found = spread(NOISES[0], *channels)
    assert np.corrcoef(found.T)[0, 1] == pytest.approx(np.corrcoef(channels)[0, 1], abs=0.12)
    assert np.corrcoef(found.sum(1), NOISES[0])[0, 1] > 0.98
    for channel in found.T:  # a delayed copy would leave a comb
        spectrum = scipy.signal.welch(channel, nperseg=512)[1][2:-2]
        assert 10 * np.log10(spectrum.max() / spectrum.min()) < 4


def test_a_source_that_moves_is_followed_and_so_is_one_in_each_register():
    pan = np.linspace(0.1, np.pi / 2 - 0.1, 4 * RATE)
    found = spread(NOISES[0], np.cos(pan) * NOISES[1], np.sin(pan) * NOISES[1])
    assert balance_db(found[:RATE]) > 8 and balance_db(found[-RATE:]) < -8

    low, high = (scipy.signal.butter(6, 2000, kind, fs=RATE, output="sos") for kind in ("low", "high"))
    found = spread(NOISES[0], 2 * scipy.signal.sosfilt(low, NOISES[1]), scipy.signal.sosfilt(high, NOISES[2]))
    lows, highs = (scipy.signal.sosfilt(band, found, axis=0) for band in (low, high))
    assert balance_db(lows) > 6 and balance_db(highs) < -6


@pytest.mark.parametrize("command", ["transfer", "hybrid", "resynth"])
def test_each_command_keeps_a_real_image(cli, recordings, pair, timbre_run, tmp_path, command):
    original, rate = soundfile.read(recordings / "phrases/guit_e_fifths.flac", frames=88200)
    original *= [1, 0.5]
    soundfile.write(content := tmp_path / "in.wav", original, rate)
    words = {
        "transfer": (content, pair[1], "--preset", "tiny"),
        "hybrid": ("envelope", content, pair[1]),
        "resynth": (timbre_run, content),
    }[command]
    assert cli(command, *words, "-o", tmp_path / "out.flac", "channels=keep").code == 0
    found = soundfile.read(tmp_path / "out.flac")[0]
    assert found.shape == original.shape and np.abs(found).max() < 1
    assert found.std() == pytest.approx(original.std(), rel=0.15)
    assert balance_db(found) == pytest.approx(balance_db(original), abs=1.5)
    assert np.corrcoef(found.T)[0, 1] == pytest.approx(np.corrcoef(original.T)[0, 1], abs=0.2)


@pytest.mark.parametrize("name", ["out.m4a", "out.mp3", "out.opus"])
def test_lossy_formats_take_stereo_and_refuse_more(tmp_path, name):
    def hybrid(gains):
        content = (np.outer(TUNE, gains), RATE)
        return timbreworks.hybrid("envelope", content, STYLE, tmp_path / name, channels="keep")

    assert hybrid([1, 0.25]).samples.shape[1] == 2

    left, right = read_channels(tmp_path / name)
    assert left.samples.std() / right.samples.std() == pytest.approx(4, rel=0.1)
    with pytest.raises(timbreworks.InputError, match="at most 2 channels"):
        hybrid([1, 1, 1])


def test_a_mono_content_stays_mono():
    kept, mono = (
        timbreworks.hybrid("morph", (TUNE, RATE), STYLE, channels=c).samples for c in ("keep", "mono")
    )
    assert np.array_equal(kept, mono)
