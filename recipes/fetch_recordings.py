"""Downloads the recordings that tests and benchmarks read: `python -m recipes.fetch_recordings FOLDER`.

docs/recordings.md gives their authors and licences. Files that are there already are kept.
"""

import argparse
import functools
import io
import shlex
import sys
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

import soundfile

from datamodules.storage.remote import download
from timbreworks.errors import TimbreworksError, describe
from timbreworks.files import write_bytes, write_text

PARTS = ("clips", "esc10", "formats", "metadata", "music", "notes", "phrases")
_GITHUB = "raw.githubusercontent.com/{}/HEAD/{}"
_ESC10 = "github.com/karolpiczak/ESC-10/archive/master.zip"
_VOCADITO = "zenodo.org/records/5578807/files/vocadito.zip"
_LIBROSA = {
    "clips/celesta": "Kevin_MacLeod_-_P_I_Tchaikovsky_Dance_of_the_Sugar_Plum_Fairy",
    "clips/jazz": "Kevin_MacLeod_-_Vibe_Ace",
    "clips/robin": "456440__inspectorj__bird-whistling-robin-single-13.hq",
    "clips/speech-female": "198-209-0000.hq",
    "clips/speech-male": "3436-172162-0000.hq",
    "clips/strings": "Hungarian_Dance_number_5_-_Allegro_in_F_sharp_minor_(string_orchestra).hq",
    "clips/trumpet": "sorohanro_-_solo-trumpet-06.hq",
    "phrases/song-stereo": "Karissa_Hobbs_-_Lets_Go_Fishin.hq",
}
_SMS_TOOLS = ("mridangam", "orchestra", "piano", "sax-phrase", "singing-female")
_SONIC_PI = ("ambi_choir", "guit_e_fifths", "guit_em9", "loop_compus", "loop_tabla")
_VIOLIN = (
    *(f"john-garner_bwv1002_mov{number}.mp3" for number in (6, 7, 8)),
    *(f"minji-kim_bwv1003_mov{number}.opus" for number in (3, 4)),
)
_PITCH_CLASSES = ("C", "Cs", "D", "Ds", "E", "F", "Fs", "G", "Gs", "A", "As", "B")
_NOTES = {
    "cello": "C2 Ds2 G2 A2 B2 D3 E3 Fs3 A3 B3 D4 E4 Fs4 A4 C5",
    "guitar-nylon": "B1 E2 Gs2 B2 D3 Fs3 A3 Cs4 Ds4 Fs4 A4 Cs5 Fs5 Gs5 As5",
    "guitar-electric": "Cs2 E2 Fs2 A2 Ds3 Fs3 A3 C4 Ds4 Fs4 A4 Ds5 Fs5 A5 C6",
    "saxophone": "Cs3 Ds3 F3 Gs3 B3 Cs4 Ds4 Fs4 Gs4 As4 C5 D5 F5 G5 A5",
    "violin": "G3 A3 C4 E4 G4 A4 C5 E5 G5 A5 C6 E6 G6 A6 C7",
    "piano": "A2 C3 Ds3 Fs3 A3 C4 Ds4 G4 As4 Cs5 E5 G5 As5 Cs6 E6",
    "harp": "F2 A2 C3 E3 G3 B3 D4 F4 A4 C5 E5 G5 B5 D6 F6",
    "organ": "C1 Fs1 A1 C2 Ds2 Fs2 A2 Fs3 C4 Ds4 Fs4 A4 C5 Fs5 A5",
    "flute": "C4 E4 A4 C5 E5 A5 C6 E6 A6 C7",
    "trumpet": "F3 A3 C4 Ds4 F4 G4 As4 D5 F5 A5 C6",
}
# Each file's rate, channels and frames, as ffprobe or libsndfile read them.
_FORMATS = {
    "flac/19 - samplerate 35467Hz.flac": (35467, 2, 353378),
    "flac/22 - 12 bit per sample.flac": (44100, 2, 218666),
    "flac/41 - 6 channels (5.1).flac": (44100, 6, 357223),
    "flac/45 - no total number of samples set.flac": (48000, 2, 336410),
    "flac/56 - JPG PICTURE.flac": (44100, 2, 220026),
    "wav/test-44100Hz-2ch-32bit-float-le.wav": (44100, 2, 441),
    "wav/test-44100Hz-le-1ch-4bytes-rf64.wav": (44100, 1, 4410),
    "wav/test-44100Hz-le-1ch-4bytes.wav": (44100, 1, 4410),
    "wav/test-48000Hz-2ch-64bit-float-le-wavex.wav": (48000, 2, 480),
    "wav/test-8000Hz-le-1ch-1byte-ulaw.wav": (8000, 1, 9),
    "wav/test-8000Hz-le-2ch-1byteu.wav": (8000, 2, 800),
    "wav/test-8000Hz-le-3ch-5S-24bit-rf64.wav": (8000, 3, 5),
    "wav/test-8000Hz-le-3ch-5S-24bit.wav": (8000, 3, 5),
    "wav/test-8000Hz-le-4ch-9S-12bit.wav": (8000, 4, 9),
    "wav/mono.wav": (44100, 1, 5),
    "wav/stereo.wav": (44100, 2, 4),
    "wav/test-44100Hz-2ch-32bit-float-be.wav": (44100, 2, 441),
    "wav/test-44100Hz-be-1ch-4bytes.wav": (44100, 1, 4410),
}


@dataclass(frozen=True)
class Source:
    target: str  # in the folder. A WAV file is converted where this ends in .flac
    address: str  # without its scheme
    member: str | None = None  # of a zip file. With a final slash, all the .ogg files under it


def sources() -> Iterator[Source]:
    yield Source("esc10", _ESC10, "ESC-10-master/")
    yield Source("metadata/musicnet_metadata.csv", "zenodo.org/records/5120004/files/musicnet_metadata.csv")
    for target, name in _LIBROSA.items():
        yield Source(f"{target}.ogg", f"librosa.org/data/audio/{name}.ogg")
    for name in _SMS_TOOLS:
        yield Source(f"phrases/{name}.flac", _GITHUB.format("MTG/sms-tools", f"sounds/{name}.wav"))
    for name in _SONIC_PI:
        yield Source(
            f"phrases/{name}.flac", _GITHUB.format("sonic-pi-net/sonic-pi", f"etc/samples/{name}.flac")
        )
    for number in (1, 10):
        yield Source(f"phrases/vocadito_{number}.flac", _VOCADITO, f"Audio/vocadito_{number}.wav")
    yield Source("phrases/vocadito_1_f0.csv", _VOCADITO, "Annotations/F0/vocadito_1_f0.csv")
    for name in _VIOLIN:
        path = f"bach-violin/audio/{name.partition('_')[0]}/{name}"
        yield Source(f"music/violin/{name}", _GITHUB.format("salu133445/bach-violin-dataset", path))
    for file, instrument, _, note in _notes():
        path = f"samples/{instrument}/{note}.ogg"
        yield Source(f"notes/{file}", _GITHUB.format("nbrosowsky/tonejs-instruments", path))
    for file in _FORMATS:
        kind, name = file.split("/")
        if kind == "flac":
            address = _GITHUB.format("ietf-wg-cellar/flac-test-files", f"subset/{name}")
        elif name.startswith("test-"):
            address = _GITHUB.format("scipy/scipy", f"scipy/io/tests/data/{name}")
        else:
            address = _GITHUB.format("bastibe/python-soundfile", f"tests/{name}")
        yield Source(f"formats/{file}", address)


def fetch(folder: Path, parts: list[str], prefix: str) -> dict[str, str]:
    """Returns the files that could not be had, each with the cause."""

    @functools.lru_cache(maxsize=1)  # an archive's members come one after another
    def contents(address: str) -> bytes:
        return b"".join(download(prefix + quote(address)))

    missing = {}
    for source in sources():
        # A folder is there from its first file on, so it is always unpacked again.
        if source.target.split("/")[0] in parts and not (folder / source.target).is_file():
            print(source.target, file=sys.stderr)
            try:
                _store(contents(source.address), source, folder / source.target)
            except (TimbreworksError, KeyError, zipfile.BadZipFile, soundfile.LibsndfileError) as error:
                missing[source.target] = describe(error)
    tables = {
        "notes/notes.tsv": [("file", "instrument", "midi"), *(note[:3] for note in _notes())],
        "formats/expected.tsv": [
            ("file", "sample_rate", "channels", "frames"),
            *((file, *facts) for file, facts in _FORMATS.items()),
        ],
    }
    for name, rows in tables.items():
        if name.split("/")[0] in parts:
            write_text(folder / name, "".join("\t".join(map(str, row)) + "\n" for row in rows))
    return missing


def _store(data: bytes, source: Source, target: Path) -> None:
    if source.member:
        archive = zipfile.ZipFile(io.BytesIO(data))
        if source.member.endswith("/"):
            return _unpack(archive, source.member, target)
        data = archive.read(source.member)
    if target.suffix == ".flac" and data.startswith(b"RIFF"):
        samples, rate = soundfile.read(io.BytesIO(data), dtype="int16")
        soundfile.write(flac := io.BytesIO(), samples, rate, format="FLAC")
        data = flac.getvalue()
    write_bytes(target, data)


def _unpack(archive: zipfile.ZipFile, top: str, target: Path) -> None:
    clips = [Path(name) for name in archive.namelist() if name.startswith(top) and name.endswith(".ogg")]
    if not clips:
        raise KeyError(f"the archive has no clips under {top}")
    for clip in clips:
        write_bytes(target / clip.parent.name / clip.name, archive.read(clip.as_posix()))


def _notes() -> Iterator[tuple[str, str, int, str]]:
    """Each file with its instrument, MIDI pitch and note name."""
    for instrument, names in _NOTES.items():
        for name in names.split():
            pitch = _PITCH_CLASSES.index(name[:-1]) + 12 * (int(name[-1]) + 1)
            yield f"{instrument}/{instrument}_{pitch:03d}_{name}.ogg", instrument, pitch, name


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="these sub-folders")
    parser.add_argument("--mirror", default="https://", help="a URL to put before each HOST/PATH")
    options = parser.parse_args()
    missing = fetch(options.folder, options.only, options.mirror)
    for target, cause in missing.items():
        print(f"Missing {target}: {cause}", file=sys.stderr)
    if "music" in options.only:
        print("music/piano has no stable source: see docs/recordings.md.", file=sys.stderr)
    print(f"export TIMBREWORKS_TEST_DATA={shlex.quote(str(options.folder.absolute()))}")
    sys.exit(bool(missing))


if __name__ == "__main__":
    main()
