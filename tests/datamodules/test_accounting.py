"""Every file and member of a corpus is either used, or listed with its reason."""

import functools
import io
import json
import shutil
import tarfile
import tempfile
import tomllib
from pathlib import Path

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from datamodules import prepare
from datamodules.corpora import BUILTIN_LAYOUTS, ENTRY_POINTS, read_corpus
from datamodules.preparation import PrepareConfig, dataset_from, shards
from datamodules.storage.dataset import Dataset
from tests.encoding import encoded, run_program
from timbreworks.errors import InputError, TimbreworksError

ROOT = Path(__file__).parents[2]


def wav(seed=0, rate=8000, container="WAV"):
    file = io.BytesIO()
    soundfile.write(file, np.random.default_rng(seed).uniform(-0.5, 0.5, rate // 10), rate, format=container)
    return file.getvalue()


def tar_of(members):
    file = io.BytesIO()
    with tarfile.open(fileobj=file, mode="w") as tar:
        for name, data in members:
            info = tarfile.TarInfo(name)
            if isinstance(data, str):
                info.type, info.linkname, data = tarfile.LNKTYPE, data, b""
            info.size = len(data)
            tar.addfile(info, io.BytesIO(data))
    return file.getvalue()


def samples(*keys):
    return [
        member for n, key in enumerate(keys) for member in ((f"{key}.wav", wav(n)), (f"{key}.cls", b"%d" % n))
    ]


def write(folder, files):
    for name, data in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)
    return folder


def outcome(source, output, **options):
    """The labels of what was used, the skipped files' reasons, and the other files."""
    description = prepare(source, output, workers=0, **options)
    ignored = [json.loads(line)["file"] for line in (output / "ignored.jsonl").read_text().splitlines()]
    labels = {item.source: item.label for item in Dataset(str(output)).items}
    return labels, {row["file"]: row["reason"] for row in description["skipped"]}, ignored


CONTENTS = {
    "wav": wav(),
    "flac": wav(container="FLAC"),
    "cut": wav()[:900],
    "empty": b"",
    "text": b"notes\n" * 9,
}
NAMES = st.tuples(
    st.sampled_from(["", "dog/", "cat/", "cat/day 2/", "train/dog/", "audio/"]),
    st.sampled_from(["a", "b", "a.1", "a.2", "1-7-A", ".a", "._a", "é [1]"]),
    st.sampled_from(["", ".wav", ".WAV", ".flac", ".mov", ".txt", ".zip", ".xyz"]),
).map("".join)


@given(
    st.dictionaries(NAMES, st.sampled_from(sorted(CONTENTS)), max_size=10),
    st.sampled_from([None, "flat", "classes", "esc10", "esc50", "nsynth", "manifest", "webdataset"]),
)
def test_every_input_is_used_or_listed_exactly_once(kinds, layout):
    files = {name: CONTENTS[kind] for name, kind in kinds.items()} | {"audio/good.wav": wav()}
    tables = {
        "esc50": {"esc50.csv": b"filename,fold,category\ngood.wav,1,dog"},
        "nsynth": {"examples.json": b'{"good": {"instrument_family_str": "reed"}}'},
        "manifest": {"manifest.csv": b"path\n./audio/../audio/good.wav"},
    }
    files |= tables.get(layout, {})
    with tempfile.TemporaryDirectory() as scratch:
        source = write(
            Path(scratch, "in"), {"0.tar": tar_of(files.items())} if layout == "webdataset" else files
        )
        used, skipped, ignored = outcome(source, Path(scratch, "out"), layout=layout)
    sounds = {name for name, kind in kinds.items() if kind in ("wav", "flac") and "/." not in f"/{name}"}
    if layout == "webdataset":  # a sample goes by its key, so count them
        assert len([*used, *skipped, *ignored]) == len(files)
        assert len(used) > len(sounds)
        return
    assert sorted(name.replace("./audio/../", "") for name in [*used, *skipped, *ignored]) == sorted(files)
    assert sounds.isdisjoint(ignored)


def test_prepare_fails_where_a_clip_is_neither_stored_nor_skipped(corpus, tmp_path, monkeypatch):
    write_shard = shards.write_shard
    monkeypatch.setattr(
        shards, "write_shard", lambda task, *more: task.number == 1 or write_shard(task, *more)
    )
    with pytest.raises(TimbreworksError, match="neither stored once nor skipped"):
        prepare(corpus, tmp_path, shard_mb=0.5)
    assert not (tmp_path / "dataset.json").exists()


def test_any_container_counts_and_a_faulty_file_is_used_with_a_warning(cli, tmp_path):
    mp3 = encoded("mp3")
    files = {f"take.{kind.split()[0]}": encoded(kind) for kind in ("mkv", "avi", "ts -c:a aac", "wv")}
    files |= {
        "take.odd": encoded("flv -c:a aac"),
        "joined.ogg": 2 * encoded("ogg"),
        "broken.mov": b"junk" * 99,
    }
    files |= {
        "damaged.mp3": mp3[:9000] + bytes(600) + mp3[9600:],
        "more.zip": b"PK\3\4",
        "notes.pdf": b"%PDF",
    }
    report = cli("data", "prepare", write(tmp_path / "in", files), "-o", tmp_path / "out", "--json").json
    assert (report["items"], report["ignored"]) == (7, 1)
    assert [row["file"] for row in report["skipped"] + report["warnings"]] == [
        "broken.mov",
        "more.zip",
        "damaged.mp3",
    ]
    assert sum(item.seconds for item in Dataset(str(tmp_path / "out")).items) == pytest.approx(16, abs=0.2)


def test_members_find_their_labels_whatever_their_keys(tmp_path):
    members = [*samples("v1.0/take 1.1", "v1.0/take 1.2"), ("lost.json", b"{}"), ("picture.png", b"\x89PNG")]
    members += [("pair.left.wav", wav()), ("pair.right.flac", wav()), ("pair.meta.json", b'{"label": "two"}')]
    members += [("bare.audio", wav()), ("link.wav", "bare.audio"), ("bare.audio.cls", b"far")]
    source = write(
        tmp_path / "in", {"0.tar": tar_of(members), "1.tar": tar_of(samples("a")) + tar_of(samples("b", "a"))}
    )
    used, skipped, ignored = outcome(source, tmp_path / "out")
    assert used == {
        "0.tar/v1.0/take 1.1": "0",
        "0.tar/v1.0/take 1.2": "1",
        "0.tar/pair.left.wav": "two",
        "0.tar/pair.right.flac": "two",
        "0.tar/bare.audio": "far",
        "0.tar/link": None,
        "1.tar/a.wav": "0",
        "1.tar/b": "0",
        "1.tar/a.wav (2)": "1",
    }
    assert (list(skipped), ignored) == (["0.tar/lost"], ["0.tar/picture.png"])
    assert len({item.recording for item in Dataset(str(tmp_path / "out")).items if item.label == "two"}) == 1


@pytest.mark.parametrize(
    ("program", "suffix"),
    [
        ("gzip", "tar"),
        ("bzip2", "tbz2"),
        ("xz", "tar.xz"),
        ("lzma", "tar.lzma"),
        ("zstd", "tar.zst"),
        ("lzip", "tar.lz"),
        ("lzop", "tar.lzo"),
        ("compress", "tar.Z"),
        ("lz4", "tar.lz4"),
    ],
)
def test_shards_may_have_any_compression_and_a_cut_is_listed(tmp_path, program, suffix):
    packed = run_program(program, "-c", input=tar_of(samples(*"abc")))
    source = write(
        tmp_path / "in", {f"cut.{suffix}": packed[: len(packed) * 2 // 3], f"whole.{suffix}": packed}
    )
    for _ in range(2):  # the second time from the cache
        corpus = read_corpus(source)
        assert [entry.label for entry in corpus.entries if "whole" in entry.source] == ["0", "1", "2"]
        assert "cut off" in {row.file: row.reason for row in corpus.skipped}[f"cut.{suffix}"]


def test_members_after_a_damaged_header_are_read(tmp_path):
    data = tar_of(samples(*"abc"))
    at, end = data.index(b"b.wav"), data.index(b"c.wav")
    source = write(tmp_path / "in", {"0.tar": data[:at] + b"?" * 200 + data[at + 200 :], "1.tar": data[:end]})
    used, skipped, _ = outcome(source, tmp_path / "out")
    assert list(used) == ["0.tar/a", "0.tar/c", "1.tar/a", "1.tar/b"]
    assert sorted(skipped) == ["0.tar", "0.tar/b", "1.tar"]


def test_shards_of_one_name_in_several_folders_are_all_taken(tmp_path):
    files = {f"{site}/{split}/0.tar": tar_of(samples("a")) for site in "xy" for split in ("train", "test")}
    prepare(write(tmp_path / "in", files) / "*/*/*.tar", tmp_path / "out")
    assert {item.source: item.split for item in Dataset(str(tmp_path / "out")).items} == {
        f"{name}/a": name.split("/")[1] for name in files
    }


def test_esc50_from_kaggle_gives_the_best_copy_of_each_clip(tmp_path):
    names = ["1-1-A-0.wav", "2-2-A-0.wav", "3-3-A-1.wav"]
    rows = "".join(f"{name},{name[0]},dog\n" for name in names)
    files = {"esc50.csv": f"filename,fold,category\n{rows}".encode()}
    for folder, rate in (("", 44100), ("16000/", 16000), ("44100/", 44100)):
        files |= {f"audio/audio/{folder}{name}": wav(rate=rate) for name in names}
    files[f"audio/audio/{names[1]}"] = wav(rate=44100)[:2000]
    used, skipped, _ = outcome(write(tmp_path / "in", files), tmp_path / "out")
    assert sorted(used) == [f"audio/audio/{name}" for name in (names[0], names[2], f"44100/{names[1]}")]
    assert len(skipped) == 6 and all("copy of" in reason for reason in skipped.values())


PLUGIN = """
from datamodules import Layout

class ByPrefix(Layout):
    def recognises(self, listing):
        return bool(listing.named("prefixes.txt"))

    def read(self, listing):
        for name in listing.audio:
            if "_" in name:
                entry = listing.entry(name)
                entry.label = name.partition("_")[0]
                yield entry

class Broken(Layout):
    def read(self, listing):
        yield "a name"
"""


def test_a_users_layout_plugs_in_by_class_or_by_entry_point(cli, tmp_path, monkeypatch):
    points = f"[{ENTRY_POINTS}]\nprefixes = their_layouts:ByPrefix\ngone = no_such_package:Layout\n"
    files = {"their_layouts.py": PLUGIN, "theirs-1.dist-info/entry_points.txt": points}
    files |= {"theirs-1.dist-info/METADATA": "Name: theirs\nVersion: 1\n"}
    monkeypatch.syspath_prepend(
        write(tmp_path / "site", {name: text.encode() for name, text in files.items()})
    )
    source = write(
        tmp_path / "in", {"dog_1.wav": wav(), "cat_1.wav": wav(), "odd.wav": wav(), "prefixes.txt": b""}
    )
    for number, flag in enumerate([["--layout", "their_layouts:ByPrefix"], ["--layout", "prefixes"], []]):
        report = cli("data", "prepare", source, "-o", tmp_path / str(number), *flag, "--json").json
        assert (report["classes"], [row["file"] for row in report["skipped"]]) == (
            ["cat", "dog"],
            ["odd.wav"],
        )
    for name, words in [
        ("their_layouts:Broken", "not an Entry"),
        ("gone", "cannot be imported"),
        ("pathlib:Path", "subclass of datamodules.Layout"),
        ("prefix", "Did you mean 'prefixes'"),
    ]:
        assert cli("data", "prepare", source, "-o", tmp_path / "no", "--layout", name).is_refusal(words)


def test_our_layouts_are_entry_points_too():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert project["entry-points"][ENTRY_POINTS] == BUILTIN_LAYOUTS


def test_a_released_dataset_still_stands_for_its_corpus(tmp_path, caplog):
    released = shutil.copytree(ROOT / "tests/released/samples-1/dataset", tmp_path / "dataset")
    source = shutil.copytree(ROOT / "tests/released/samples-1/corpus", tmp_path / "corpus")
    before = {path.name: path.read_bytes() for path in released.iterdir()}
    for_run = functools.partial(
        dataset_from, str(source), config=PrepareConfig(validation_share=0.0, test_share=0.0)
    )
    old, new = for_run(released), for_run(tmp_path / "new")
    assert (new.fingerprint, new.description["plan"]) == (old.fingerprint, old.description["plan"])
    assert [new.moments(item.part(5, 99)) for item in new.items] == list(map(old.moments, old.items))

    (source / "reed/overlooked.mkv").write_bytes(encoded("mkv"))
    assert len(for_run(released).items) == 4 and "began with" in caplog.text
    with pytest.raises(InputError, match="other data"):
        prepare(source, released, validation_share=0, test_share=0)
    with pytest.raises(InputError, match="other data"):
        for_run(tmp_path / "new")
    assert before == {name: (released / name).read_bytes() for name in before}
