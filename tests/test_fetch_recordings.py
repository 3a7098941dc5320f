"""The script that assembles the recordings, against a local mirror that is made from the real folder."""

import io
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import soundfile

from recipes.fetch_recordings import PARTS, fetch, sources
from tests.servers import serving

ROOT = Path(__file__).parents[1]


def as_published(file, name):
    if file.suffix != ".flac" or not name.endswith(".wav"):
        return file.read_bytes()
    soundfile.write(wav := io.BytesIO(), *soundfile.read(file, dtype="int16"), format="WAV")
    return wav.getvalue()


def contents(file):
    is_converted = file.suffix == ".flac" and file.parent.name == "phrases"
    return soundfile.read(file, dtype="int16")[0].tobytes() if is_converted else file.read_bytes()


@pytest.fixture
def mirror(recordings, tmp_path):
    for source in sources():
        ours, theirs = recordings / source.target, tmp_path / "mirror" / source.address
        theirs.parent.mkdir(parents=True, exist_ok=True)
        if not source.member:
            theirs.write_bytes(as_published(ours, source.address))
            continue
        with zipfile.ZipFile(theirs, "a") as archive:
            for file in ours.glob("*/*.ogg") if ours.is_dir() else [ours]:
                name = source.member + (str(file.relative_to(ours)) if ours.is_dir() else "")
                archive.writestr(name, as_published(file, name))
    with serving(tmp_path / "mirror") as server:
        yield server


def test_it_assembles_every_recording_but_the_piano_and_reports_one_that_is_gone(
    recordings, mirror, tmp_path
):
    folder, prefix = tmp_path / "recordings", f"{mirror.url}/"
    gone = next(mirror.folder.rglob("sax-phrase.wav"))
    kept = gone.rename(tmp_path / "kept")
    assert list(fetch(folder, PARTS, prefix)) == ["phrases/sax-phrase.flac"]
    kept.rename(gone)
    mirror.requests.clear()
    assert fetch(folder, ["phrases"], prefix) == {} and len(mirror.requests) == 1
    for file in recordings.rglob("*.*"):
        name = file.relative_to(recordings)
        is_unused = file.suffix in (".md", ".txt") or file.name == "vocadito_1_notes.csv"
        if not is_unused and not name.is_relative_to("music/piano"):
            assert contents(folder / name) == contents(file), name


def test_without_recordings_the_summary_counts_the_skipped_tests(tmp_path, monkeypatch):
    monkeypatch.setenv("TIMBREWORKS_TEST_DATA", str(tmp_path / "absent"))
    words = [sys.executable, "-m", "pytest", "-p", "no:cacheprovider", __file__, "-k", "assembles"]
    assert "want of real recordings: 1." in subprocess.check_output(words, cwd=ROOT, text=True)
