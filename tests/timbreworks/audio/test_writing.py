import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from timbreworks.audio.clip import Clip
from timbreworks.audio.level import at_level_of, rms
from timbreworks.audio.read import read_clip
from timbreworks.audio.synthetic import random_melody
from timbreworks.audio.write import check_audio_output, writable_rate, write_clip
from timbreworks.errors import InputError

SAMPLES = random_melody("reed", 4, seed=1).samples


@pytest.mark.parametrize("extension", ["wav", "FLAC", "aiff", "ogg", "opus", "mp3", "m4a"])
@pytest.mark.parametrize("rate", [16000, 35467, 96000])
def test_every_format_keeps_the_length_and_does_not_clip(tmp_path, extension, rate):
    path = tmp_path / f"out.{extension}"
    write_clip(path, Clip(np.clip(8 * SAMPLES[:30001], -0.98, 0.98), rate))
    back = read_clip(path)
    assert back.sample_rate == writable_rate(path, rate)
    assert len(back.samples) == round(30001 * back.sample_rate / rate)
    assert np.abs(back.samples).max() < 1


def test_a_very_quiet_wav_keeps_its_detail(tmp_path):
    write_clip(tmp_path / "quiet.wav", Clip(SAMPLES * np.float32(1e-6), 22050))
    np.testing.assert_allclose(read_clip(tmp_path / "quiet.wav").samples * 1e6, SAMPLES, atol=1e-5)


@given(st.floats(1e-6, 0.3), st.integers(0, 100))
def test_a_level_is_met_without_clipping(level, seed):
    samples = at_level_of(random_melody("bell", 3, seed).samples, level, 22050)
    assert np.abs(samples).max() <= 0.9801
    assert 20 * np.log10(rms(samples) / level) == pytest.approx(0, abs=0.1)


def test_a_level_that_would_clip_is_missed_with_a_warning(caplog):
    assert np.abs(at_level_of(SAMPLES, 0.95, 22050)).max() <= 0.9801
    assert "below its target level" in caplog.text


def test_outputs_that_cannot_be_written_are_refused(tmp_path):
    source = tmp_path / "in.wav"
    source.write_bytes(b"x")
    (tmp_path / "link.wav").symlink_to(source)
    (tmp_path / "folder.wav").mkdir()
    for path, cause in [
        (source, "never overwritten"),
        (tmp_path / "link.wav", "never overwritten"),
        (tmp_path / "folder.wav", "a folder"),
        (source / "out.wav", "Cannot write"),
        (tmp_path / "out.txt", "extension"),
        (tmp_path / ("x" * 300 + ".wav"), "too long"),
    ]:
        with pytest.raises(InputError, match=cause):
            check_audio_output(path, [source])
