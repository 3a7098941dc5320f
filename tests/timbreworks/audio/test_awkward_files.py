"""Files as they really come: joined, damaged, left by a crashed recorder, or oddly tagged."""

import io
import struct

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from tests.encoding import encoded, run_program, tone
from timbreworks.audio.read import read_channels, read_clip, read_stream
from timbreworks.errors import InputError

BARE_MP3 = "mp3 -write_xing 0 -id3v2_version 0"
FRAGMENTED = "mp4 -movflags empty_moov -frag_duration 200000"
COMPRESSED = ["ogg", "opus", "mp3", BARE_MP3, "aac", "ac3", "flac", "wv", "m4a", FRAGMENTED]
COMPRESSED += ["mkv -c:a aac", "webm", "webm -live 1", "ts -c:a aac", "flv -c:a aac"]
ID3V1 = b"TAG" + b"Caf\xe9".ljust(125)
ID3V2 = b"ID3\3\0\0\0\0\x08\0" + b"TIT2\0\0\0\5\0\0\0Caf\xe9".ljust(1024, b"\0")
APE = b"\4\0\0\0\0\0\0\0Title\0Caf\xe9" + b"APETAGEX" + struct.pack("<IIII8x", 2000, 50, 1, 0)


@pytest.fixture
def read(tmp_path):
    def read_bytes(data):
        (tmp_path / "file").write_bytes(data)
        clip = read_clip(tmp_path / "file")
        np.testing.assert_allclose(read_stream(tmp_path / "file").whole().samples, clip.samples, atol=1e-5)
        return clip

    return read_bytes


def pitch_at(clip, seconds):
    half_second = clip.samples[round(seconds * clip.sample_rate) :][: clip.sample_rate // 2]
    return 2 * np.abs(np.fft.rfft(half_second, clip.sample_rate // 2)).argmax()


@pytest.mark.parametrize("kind", [*COMPRESSED, "wav", "aiff", "caf", "avi"])
def test_streams_in_a_row_are_all_read_at_the_best_rate(read, tmp_path, caplog, kind):
    low = encoded(kind, 660, f"-ac 1 -ar {24000 if kind.startswith(('opus', 'webm')) else 32000}")
    clip = read(low + encoded(kind) + encoded(kind))
    assert (clip.seconds, clip.sample_rate) == (pytest.approx(6, abs=0.2), 48000)
    assert [pitch_at(clip, seconds) for seconds in (1, 2.4, 5.4)] == [660, 440, 440]
    assert len(read_channels(tmp_path / "file")) == 2 and not caplog.text


@pytest.mark.parametrize(
    ("first", "between", "second"),
    [
        ("ogg", b"", "opus"),
        ("mp3", ID3V1, "mp3"),
        ("mp3", APE + ID3V1, BARE_MP3),
        (BARE_MP3, APE, BARE_MP3),
        ("wav", b"", "mp3"),
        ("ts -c:a aac", b"", "ts -c:a mp2 -mpegts_start_pid 300"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unlike_streams_and_tags_between_them(read, caplog, first, between, second):
    clip = read(encoded(first) + between + encoded(second, 550))
    assert clip.seconds == pytest.approx(4, abs=0.1) and not caplog.text
    assert [pitch_at(clip, seconds) for seconds in (1, 3)] == [440, 550]


@pytest.mark.parametrize("junk", [bytes(600), np.random.default_rng(0).bytes(600)], ids=["zeros", "noise"])
@pytest.mark.parametrize("kind", COMPRESSED)
def test_the_rest_is_read_after_a_damaged_frame(read, caplog, kind, junk):
    data = encoded(kind)
    at = len(data) * 3 // 4 if kind in ("ogg", "opus") else len(data) // 2  # within an audio page
    junk = junk[:100] if kind == "ogg" else junk
    clip = read(data[:at] + junk + data[at + len(junk) :])
    assert clip.seconds == pytest.approx(2, abs=0.15) and "has damaged or missing frames" in caplog.text
    assert pitch_at(clip, 1.4) == 440 and np.abs(clip.samples).max() < 4


def chunk(container, name, body):
    if container == "W64":
        return name + bytes(12) + struct.pack("<Q", 24 + len(body)) + body
    size = struct.pack({"AIFF": ">I", "CAF": ">Q"}.get(container, "<I"), len(body))
    return name + size + body


@pytest.mark.parametrize("declared", [0, 1000])
@pytest.mark.parametrize("trailer", ["none", "chunks", "tags"])
@pytest.mark.parametrize(
    ("container", "subtype"),
    [
        ("WAV", "PCM_16"),
        ("WAV", "PCM_U8"),
        ("WAVEX", "FLOAT"),
        *((name, "PCM_24") for name in ("RF64", "W64", "AIFF", "CAF", "AU")),
    ],
)
def test_a_stale_header_loses_no_sound_and_plays_no_metadata(
    read, caplog, container, subtype, trailer, declared
):
    samples = np.random.default_rng(0).uniform(-0.9, 0.9, (8000, 2))

    def written(frames):
        file = io.BytesIO()
        soundfile.write(file, samples[:frames], 8000, subtype, format=container)
        return file.getvalue()

    chunks = chunk(container, b"ResU", bytes(range(200))) + chunk(container, b"LIST", b"INFOINAM" * 40)
    metadata = {"none": b"", "chunks": chunks * (container != "AU"), "tags": ID3V2 + APE + ID3V1}[trailer]
    whole, clean = written(8000), read(written(8000)).samples
    np.testing.assert_array_equal(read(whole + metadata).samples, clean)
    assert not caplog.text
    stale = written(declared)
    np.testing.assert_array_equal(read(stale + whole[len(stale) :] + metadata).samples, clean)
    assert "longer than its header says" in caplog.text


@pytest.mark.parametrize(
    ("kind", "mark", "offset", "stale"),
    [("flac", b"fLaC", 22, 9000), ("mp3", b"Info", 8, 20), ("m4a -use_editlist 0", b"mdhd", 20, 9000)],
)
def test_a_compressed_file_may_be_longer_than_its_header_says(read, caplog, kind, mark, offset, stale):
    data = encoded(kind)
    at = data.index(mark) + offset
    assert read(data[:at] + struct.pack(">I", stale) + data[at + 4 :]).seconds == pytest.approx(2, abs=0.05)
    assert "longer than its header says" in caplog.text


@pytest.mark.parametrize("kind", ["m4a", "mkv", "flv -c:a aac", "avi", "ogg", "flac", "wav"])
def test_tags_never_matter(read, caplog, kind):
    data = encoded(kind, 440, "-metadata title=Caf~ -metadata:s:a title=Caf~")
    clean, latin = read(data).samples, data.replace(b"Caf~", b"Caf\xe9")
    assert latin != data
    for tagged in (latin, ID3V2 + data + APE + ID3V1):
        np.testing.assert_allclose(read(tagged).samples, clean, atol=1e-5)
    assert not caplog.text


@pytest.mark.parametrize("extension", ["mp4", "mkv"])
def test_the_default_track_is_read_and_the_others_are_mentioned(tmp_path, caplog, extension):
    picture, path = ("-f", "lavfi", "-i", "color=s=16x16:d=1"), tmp_path / f"film.{extension}"
    tracks = [
        "-map",
        "0",
        "-map",
        "1",
        "-map",
        "2",
        "-c:v",
        "mpeg4",
        "-disposition:a:0",
        "0",
        "-disposition:a:1",
        "default",
    ]
    run_program("ffmpeg", "-v", "error", *picture, *tone(440, 1), *tone(550), *tracks, path)
    clip = read_clip(path)
    assert (clip.seconds, pitch_at(clip, 0.2)) == (pytest.approx(2, abs=0.03), 550)
    assert "other audio tracks" in caplog.text


@pytest.mark.parametrize(
    "kind", ["mkv", "webm -live 1", "avi", "flv -c:a aac", FRAGMENTED, "w64", "caf", "au"]
)
def test_a_cut_is_noticed_in_other_containers_too(read, caplog, kind):
    assert read(encoded(kind)[: len(encoded(kind)) * 7 // 10]).seconds < 1.6 and "cut off" in caplog.text


def test_an_edit_list_is_followed_unless_the_whole_header_is_stale(read, caplog):
    data = bytearray(encoded("m4a"))
    struct.pack_into(">I", data, data.index(b"elst") + 12, 500)
    assert read(data).seconds == 0.5 and "edit list" in caplog.text
    struct.pack_into(">I", data, data.index(b"mdhd") + 20, 24000)
    assert read(data).seconds == pytest.approx(2, abs=0.03) and "longer than" in caplog.text


@pytest.mark.parametrize(("kind", "at"), [("mp3", 300), ("flac", 8300)])
def test_the_first_frames_may_be_the_damaged_ones(read, caplog, kind, at):
    data = encoded(kind)
    assert read(data[:at] + bytes(600) + data[at + 600 :]).seconds == pytest.approx(2, abs=0.1)
    assert "damaged or missing" in caplog.text and "cut off" not in caplog.text


def test_what_follows_the_audio_and_is_no_tag_is_mentioned(read, caplog):
    assert read(encoded("ogg") + encoded("ac3")).seconds == 2 and "ends in data" in caplog.text


def test_a_playlist_opens_no_other_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "take.wav").write_bytes(encoded("wav"))
    (tmp_path / "list").write_text("ffconcat version 1.0\nfile take.wav\n")
    with pytest.raises(InputError, match="not audio"):
        read_clip(tmp_path / "list")


@pytest.mark.parametrize("kind", ["wav", "ogg", "mp3", "flac", FRAGMENTED, "webm", "ts -c:a aac"])
@given(st.floats(0, 1), st.integers(0, 300), st.binary(max_size=12))
def test_a_file_mangled_anywhere_reads_or_is_refused(tmp_path_factory, kind, place, removed, junk):
    data, path = encoded(kind), tmp_path_factory.getbasetemp() / "mangled"
    at = int(place**3 * len(data))
    path.write_bytes(data[:at] + junk + data[at + removed :])
    try:
        assert np.isfinite(read_clip(path, max_seconds=60).samples).all()
    except InputError as error:
        assert "mangled" in str(error)
