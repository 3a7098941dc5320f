import resource
import subprocess
import sys

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from timbreworks.audio.clip import Clip
from timbreworks.audio.level import Moments, at_rms, limit
from timbreworks.audio.read import read_channel_streams, read_channels, read_clip, read_stream
from timbreworks.audio.stream import SpanReader, Stream
from timbreworks.audio.synthetic import random_melody
from timbreworks.audio.write import write_clip, write_stream
from timbreworks.errors import InputError

LONG = random_melody("reed", 24, seed=1)  # of three blocks


@pytest.mark.parametrize("share", [1, 0.7])
@pytest.mark.parametrize("extension", ["wav", "flac", "ogg", "opus", "mp3"])
def test_a_stream_has_the_samples_of_a_clip_whole_or_cut_off(tmp_path, caplog, extension, share):
    path = tmp_path / f"long.{extension}"
    write_clip(path, LONG)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    stream = read_stream(path)
    assert ("cut off" in caplog.text) == (share < 1)
    for _ in range(2):
        np.testing.assert_allclose(stream.whole().samples, read_clip(path).samples, atol=1e-6)
    assert stream.frames == len(stream.whole().samples)


def test_streams_of_real_files_equal_their_clips(recordings):
    for path in [
        *(recordings / "formats" / "flac").iterdir(),
        *(recordings / "music").glob("violin/*mov6.mp3"),
    ]:
        np.testing.assert_allclose(read_stream(path).whole().samples, read_clip(path).samples, atol=1e-6)


def test_channels_are_kept_apart_and_only_some_may_be_silent(tmp_path):
    channels, path = np.stack([LONG.samples, 0 * LONG.samples, -LONG.samples[::-1]]), tmp_path / "three.wav"
    soundfile.write(path, channels.T, 22050, "FLOAT")
    for source in (path, (channels, 22050)):
        np.testing.assert_array_equal([clip.samples for clip in read_channels(source)], channels)
        np.testing.assert_array_equal([one.whole().samples for one in read_channel_streams(source)], channels)
    soundfile.write(path, 0 * channels.T + [0, 0.1, 0.2], 22050)
    for read in (read_channels, read_channel_streams):
        with pytest.raises(InputError, match="all silence"):
            read(path)


def test_a_stream_refuses_what_a_clip_does(tmp_path):
    late_nan = np.append(LONG.samples, np.nan)
    for samples, cause in [
        (late_nan, "NaN"),
        (np.full(99999, 0.25), "silence"),
        (LONG.samples[:99], "too short"),
    ]:
        soundfile.write(tmp_path / "bad.wav", samples, 22050, "FLOAT")
        with pytest.raises(InputError, match=f"bad.wav.*{cause}"):
            read_stream(tmp_path / "bad.wav", min_seconds=0.1)


@given(
    st.lists(st.integers(1, 40), min_size=1, max_size=8),
    st.lists(st.tuples(st.integers(-30, 250), st.integers(1, 90)), max_size=8),
)
def test_a_tape_gives_any_spans_with_silence_beyond_the_ends(sizes, spans):
    samples = np.arange(1.0, sum(sizes) + 1)
    reader, padded = SpanReader(np.split(samples, np.cumsum(sizes)[:-1])), np.pad(samples, (30, 400))
    for first, count in sorted(spans):
        np.testing.assert_array_equal(reader.read(first, first + count), padded[30 + first :][:count])


@pytest.mark.parametrize("rate", [8000, 22050, 44101])
def test_work_in_blocks_equals_work_on_the_whole(rate):
    stream, loud = Stream.of(LONG), Clip(LONG.samples * 5, 22050)
    np.testing.assert_allclose(stream.at_rate(rate).whole().samples, LONG.at_rate(rate), atol=1e-5)
    limited = Stream.of(loud).map_with_margins(lambda part: limit(part, 44), 44)
    np.testing.assert_allclose(limited.whole().samples, limit(loud.samples, 44), atol=1e-6)
    moments = Moments.of(stream.map(lambda block: block + 3).blocks())
    np.testing.assert_allclose(moments.at_rms(LONG.samples + 3, 0.1), at_rms(LONG.samples, 0.1), atol=1e-3)


@pytest.mark.parametrize("extension", ["wav", "m4a"])
def test_a_stream_that_fails_leaves_the_old_file(tmp_path, extension):
    def blocks():
        yield LONG.samples
        raise InputError("gone")

    path = tmp_path / f"out.{extension}"
    path.write_text("old")
    with pytest.raises(InputError, match="gone"):
        write_stream(path, Stream(blocks, 2 * len(LONG.samples), 22050), 0.1)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_full_disk_is_named_in_every_format(tmp_path):
    script = (
        "import pathlib, timbreworks\n"
        "from timbreworks.audio import synthetic, write\n"
        "for extension in 'wav flac ogg mp3 m4a'.split():\n"
        "    try: write.write_clip(pathlib.Path('a.' + extension), synthetic.random_melody('drum', 60, 0))\n"
        "    except timbreworks.TimbreworksError as error: print(error)"
    )
    done = subprocess.run(
        [sys.executable, "-B", "-c", script],
        cwd=tmp_path,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000)),
        capture_output=True,
        text=True,
    )
    assert (done.stdout.count("File too large"), done.stderr, list(tmp_path.iterdir())) == (5, "", [])
