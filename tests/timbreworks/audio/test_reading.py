import csv
import shutil

import numpy as np
import pytest
import soundfile
import torch
from hypothesis import given
from hypothesis import strategies as st

from timbreworks.audio.byte_range import ByteRange
from timbreworks.audio.clip import Clip
from timbreworks.audio.containers.segment import Fault
from timbreworks.audio.decode import decode
from timbreworks.audio.downmix import to_mono
from timbreworks.audio.level import rms
from timbreworks.audio.read import read_clip
from timbreworks.audio.synthetic import random_melody
from timbreworks.audio.write import write_clip
from timbreworks.errors import InputError

CLIP = random_melody("reed", 8, seed=1)
FORMATS = ["wav", "flac", "aiff", "ogg", "opus", "mp3", "m4a"]


def decoded(path):
    with ByteRange(path) as file:
        return decode(file)


def test_every_real_format_has_its_rate_channels_and_frames(recordings):
    with (recordings / "formats" / "expected.tsv").open() as table:
        rows = list(csv.DictReader(table, delimiter="\t"))
    assert len(rows) == 18
    for row in rows:
        found = decoded(recordings / "formats" / row["file"])
        expected = (int(row["sample_rate"]), int(row["frames"]), int(row["channels"]), [])
        assert (found.sample_rate, *found.samples.shape, found.faults) == expected, row["file"]


def test_no_real_music_file_is_taken_for_cut_off(recordings):
    for path in (recordings / "music").glob("*/*"):
        assert not decoded(path).faults, path


@pytest.mark.parametrize("extension", FORMATS)
@pytest.mark.parametrize("name", ["x.WAV", "no extension", "a=b #1 [é] {2} %20.raw"])
def test_a_file_reads_by_its_content_whatever_its_name(tmp_path, extension, name):
    clean = tmp_path / f"clean.{extension}"
    write_clip(clean, CLIP)
    shutil.copy(clean, tmp_path / name)
    np.testing.assert_array_equal(read_clip(tmp_path / name).samples, read_clip(clean).samples)


@pytest.mark.parametrize("extension", FORMATS)
def test_a_cut_off_file_is_noticed(tmp_path, extension):
    path = tmp_path / f"clip.{extension}"
    write_clip(path, CLIP)
    assert not decoded(path).faults
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 7 // 10])
    if extension == "m4a":  # its index is at the end
        with pytest.raises(InputError, match="damaged"):
            read_clip(path)
    else:
        assert Fault.CUT_OFF in decoded(path).faults


@pytest.mark.parametrize("length", [0, 0x7FFFFFFF, 0xFFFFFFFF])
def test_a_wav_written_to_a_pipe_reads_whole(tmp_path, length):
    path = tmp_path / "piped.wav"
    soundfile.write(path, CLIP.samples, CLIP.sample_rate)
    data = bytearray(path.read_bytes())
    data[4:8] = data[40:44] = length.to_bytes(4, "little")
    path.write_bytes(data)
    found = decoded(path)
    assert (len(found.samples), found.faults) == (len(CLIP.samples), [] if length else [Fault.UNDERSTATED])


def test_an_mp3_with_no_length_frame_reads_whole(tmp_path):
    path = tmp_path / "clip.mp3"
    loud_then_quiet = np.concatenate([np.random.default_rng(0).uniform(-0.5, 0.5, 22050), CLIP.samples])
    write_clip(path, Clip(loud_then_quiet.astype(np.float32), 22050))
    data = path.read_bytes()
    path.write_bytes(data[data.index(data[:2], 100) :])
    assert len(decoded(path).samples) >= len(loud_then_quiet)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"Some notes about the takes.\n" * 50, "not audio"),
        (b"#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\nother.wav\n", "not audio"),
        (np.zeros(0), "no samples"),
        (np.zeros(4000), "all silence"),
        (np.full(4000, 0.25), "all silence"),
        (np.array([0.1, np.nan] * 2000), "NaN"),
        (np.array([0.1, -np.inf] * 2000), "infinite"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unusable_audio_is_refused_with_its_name_and_cause(tmp_path, content, cause):
    path = tmp_path / "bad.wav"
    if isinstance(content, bytes):
        path.write_bytes(content)
    else:
        soundfile.write(path, content, 8000, "FLOAT")
    with pytest.raises(InputError, match=f"bad.wav.*{cause}"):
        read_clip(path)


@pytest.mark.parametrize("extension", ["wav", "m4a"])
def test_audio_over_the_limit_is_refused_with_the_setting(tmp_path, extension):
    write_clip(tmp_path / f"long.{extension}", CLIP)
    with pytest.raises(InputError, match=r"limit of 1 s.*max_seconds"):
        read_clip(tmp_path / f"long.{extension}", max_seconds=1)


@pytest.fixture(scope="module")
def encoded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("encoded")
    for extension in FORMATS:
        write_clip(folder / f"clip.{extension}", Clip(CLIP.samples[:6000], CLIP.sample_rate))
    return folder


@given(st.sampled_from(FORMATS), st.integers(0, 200), st.binary(min_size=1, max_size=8))
def test_a_mangled_header_reads_or_is_refused(encoded, extension, at, junk):
    data = (encoded / f"clip.{extension}").read_bytes()
    (encoded / "mangled").write_bytes(data[:at] + junk + data[at + len(junk) :])
    try:
        assert np.isfinite(read_clip(encoded / "mangled").samples).all()
    except InputError as error:
        assert "mangled" in str(error)


@given(st.lists(st.sampled_from([-1, 0, 1]), min_size=1, max_size=8).filter(any))
def test_copies_in_any_polarity_among_silent_channels_mix_to_the_sound(gains):
    mix = to_mono(CLIP.samples[:, None] * np.float32(gains), CLIP.sample_rate)
    np.testing.assert_allclose(mix, next(filter(None, gains)) * CLIP.samples, atol=1e-6)


def test_ordinary_stereo_mixes_to_the_mean():
    stereo = np.random.default_rng(0).standard_normal((20000, 2)).astype(np.float32)
    np.testing.assert_allclose(to_mono(stereo, 8000), stereo.mean(1), atol=1e-6)


def test_channels_that_turn_over_halfway_cancel_nowhere():
    half = len(CLIP.samples) // 2
    right = np.concatenate([CLIP.samples[:half], -CLIP.samples[half:]])
    mix = to_mono(np.stack([CLIP.samples, right], axis=1), CLIP.sample_rate)
    assert rms(mix[:half]) > 0.85 * rms(CLIP.samples[:half])
    assert rms(mix[half:]) > 0.85 * rms(CLIP.samples[half:])


@pytest.mark.parametrize(
    "array",
    [
        CLIP.samples.astype(np.float64),
        np.stack([CLIP.samples] * 2),
        np.stack([CLIP.samples] * 2, axis=1),
        np.rint(CLIP.samples * 32768).astype(np.int16),
        torch.tensor(CLIP.samples, requires_grad=True),
    ],
)
def test_arrays_come_in_any_common_form(array):
    np.testing.assert_allclose(read_clip(array, 22050).samples, CLIP.samples, atol=1e-4)


def test_an_array_needs_its_rate():
    assert read_clip((CLIP.samples, 16000)).sample_rate == 16000
    with pytest.raises(InputError, match="sample_rate"):
        read_clip(CLIP.samples)
