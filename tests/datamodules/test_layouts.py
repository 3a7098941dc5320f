import csv
import gzip
import io
import json
import shutil
from collections import Counter

import numpy as np
import pytest
import soundfile
import webdataset

from datamodules import prepare
from datamodules.corpora import read_corpus
from datamodules.corpora.audioset import most_specific
from datamodules.splits import choose_splits
from datamodules.storage.dataset import Dataset
from timbreworks.errors import InputError


def sound(seconds=0.2, seed=0):
    return np.random.default_rng(seed).uniform(-0.5, 0.5, round(8000 * seconds)).astype(np.float32)


def put(root, *names, seconds=0.2):
    for seed, name in enumerate(names):
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(root / name, sound(seconds, seed), 8000, format="WAV")


@pytest.fixture
def root(tmp_path):
    (tmp_path / "corpus").mkdir()
    return tmp_path / "corpus"


def prepared(source, expected_layout, **options):
    output = source.parent / "out"
    description = prepare(source, output, **options)
    assert description["layout"] == expected_layout
    items = {item.source: item for item in Dataset(str(output)).items}
    return items, {row["file"]: row["reason"] for row in description["skipped"]}


def test_esc10_keeps_its_folds_and_can_be_learnt(cli, recordings, tmp_path):
    assert prepare(recordings / "esc10", tmp_path, sample_rate=8000)["skipped"] == []
    dataset = Dataset(str(tmp_path))
    assert Counter(item.fold for item in dataset.items) == dict.fromkeys(range(1, 6), 80)
    assert len(dataset.classes) == 10 and "Dog bark" in dataset.classes
    parts = choose_splits(dataset, 3, 0.1)
    assert {item.fold for item in parts.test} == {3} and len(parts.train + parts.validation) == 320
    assert not {item.recording for item in parts.train} & {item.recording for item in parts.validation}

    cli("train", "classifier", "--data", tmp_path, "--run-dir", tmp_path / "run", "--preset", "tiny")
    report = cli("evaluate", tmp_path / "run", "--json").json
    assert report["items"] == 80 and report["accuracy"] > 0.4


def test_esc50_with_the_esc10_clips(recordings, root):
    (root / "ESC-50-master/audio").mkdir(parents=True)
    (root / "ESC-50-master/meta").mkdir()
    rows = [["filename", "fold", "target", "category", "esc10", "src_file", "take"]]
    for number, clip in enumerate(sorted((recordings / "esc10").glob("*/*.ogg"))[::9]):
        fold, source, take = clip.stem.split("-")
        rows.append(
            [f"{clip.stem}-{number}.wav", fold, number, clip.parent.name[6:].lower(), "TRUE", source, take]
        )
        (root / "ESC-50-master/audio" / rows[-1][0]).symlink_to(clip)
    with (root / "ESC-50-master/meta/esc50.csv").open("w", encoding="utf-16", newline="") as table:
        csv.writer(table, delimiter=";").writerows([*rows, ["5-1-A-0.wav", 5, 0, "rain", "FALSE", 1, "A"]])
    items, skipped = prepared(root, "esc50")
    found = {
        name.rpartition("/")[2]: (str(item.fold), item.label, item.recording) for name, item in items.items()
    }
    assert found == {row[0]: (row[1], row[3], row[5]) for row in rows[1:]}
    assert list(skipped) == ["5-1-A-0.wav"]


def test_musicnet_with_the_real_table(recordings, root):
    shutil.copy(recordings / "metadata/musicnet_metadata.csv", root)
    with (root / "musicnet_metadata.csv").open(encoding="utf-8") as table:
        ids = [row["id"] for row in csv.DictReader(table)]
    put(
        root, *(f"musicnet/train_data/{id}.wav" for id in [*ids[1:], "9"]), f"musicnet/test_data/{ids[0]}.wav"
    )
    items, skipped = prepared(root, "musicnet")
    assert len(items) == 330 and list(skipped) == ["musicnet/train_data/9.wav"]
    first = items["musicnet/test_data/1727.wav"]
    assert (first.label, first.split) == ("Schubert Piano Quintet", "test")
    assert Counter(item.split for item in items.values()) == {"train": 329, "test": 1}
    assert Counter(item.label for item in items.values())["Beethoven Solo Piano"] == 93


def test_a_musicnet_row_with_a_blank_cell_makes_no_class(root):
    (root / "musicnet_metadata.csv").write_text("id,composer,ensemble\n1,Bach,Solo Piano\n2,,Solo Piano\n")
    put(root, "1.wav", "2.wav")
    items, skipped = prepared(root, "musicnet")
    assert [item.label for item in items.values()] == ["Bach Solo Piano"] and "composer" in skipped["2.wav"]


def test_spaces_around_an_nsynth_family_are_dropped(root):
    put(root, "audio/note.wav")
    (root / "examples.json").write_text(json.dumps({"note": {"instrument_family_str": " reed "}}))
    assert read_corpus(root).entries[0].label == "reed"


def nsynth_split(folder, instruments):
    notes = {
        f"{instrument}-{pitch:03d}-100": {
            "pitch": pitch,
            "instrument_str": instrument,
            "instrument_family_str": instrument.split("_")[0],
        }
        for instrument in instruments
        for pitch in (60, 61)
    }
    put(folder, *(f"audio/{note}.wav" for note in notes))
    (folder / "examples.json").write_text(json.dumps(notes), encoding="utf-8-sig")


def test_nsynth_keeps_its_splits(root):
    for split, instrument in (
        ("train", "flute_acoustic_001"),
        ("valid", "reed_acoustic_002"),
        ("test", "flute_x_3"),
    ):
        nsynth_split(root / f"nsynth-{split}", [instrument])
    items, _ = prepared(root, "nsynth")
    assert Counter((item.label, item.split) for item in items.values()) == dict.fromkeys(
        [("flute", "train"), ("reed", "validation"), ("flute", "test")], 2
    )


def test_one_nsynth_split_alone_is_divided_by_instrument(root):
    nsynth_split(root / "nsynth-test", [f"flute_acoustic_{n}" for n in range(10)])
    items, _ = prepared(root, "nsynth")
    assert Counter(item.split for item in items.values()) == {"train": 16, "validation": 2, "test": 2}
    assert len({(item.recording, item.split) for item in items.values()}) == 10


def test_audioset_keeps_single_instruments_and_cuts_whole_videos(root):
    names = ["Speech", "Music", "Guitar", "Electric guitar", "Violin, fiddle"]
    rows = "".join(f'{n},/m/{n},"{name}"\n' for n, name in enumerate(names))
    (root / "class_labels_indices.csv").write_text("index,mid,display_name\n" + rows)
    head = "# Segments csv\n# num_ytids=5, num_segs=5\n# YTID, start_seconds, end_seconds, positive_labels\n"
    (root / "balanced_train_segments.csv").write_text(
        head + '--aaaaaaaaa, 30.000, 31.000, "/m/1,/m/2,/m/3"\nYbbbbbbbbbb, 2.000, 3.000, "/m/4"\n'
        'ccccccccccc, 0.000, 1.000, "/m/0,/m/1"\nddddddddddd, 0.000, 1.000, "/m/2,/m/4"\n'
        'absentabsen, 0.0, 1.0, "/m/2"\n'
    )
    (root / "eval_segments.csv").write_text(head + 'eeeeeeeeeee,5,6," ""/m/1",/m/2"\n')
    put(
        root,
        "a/Y--aaaaaaaaa.wav",
        "a/ccccccccccc.wav",
        "a/ddddddddddd.wav",
        "a/eeeeeeeeeee_5_6.wav",
        seconds=1,
    )
    put(root, "a/Ybbbbbbbbbb.wav", seconds=5)
    items, skipped = prepared(root, "audioset")
    assert [(item.label, item.split, item.seconds) for item in items.values()] == [
        ("Electric guitar", "train", 1),
        ("Violin, fiddle", "train", 1),
        ("Guitar", "test", 1),
    ]
    assert "no instrument" in skipped["a/ccccccccccc.wav"] and "several" in skipped["a/ddddddddddd.wav"]
    cut = Dataset(str(root.parent / "out")).samples(items["a/Ybbbbbbbbbb.wav"])
    np.testing.assert_allclose(cut, sound(5)[16000:24000], atol=1e-4)
    assert most_specific(["Musical instrument", "Strum", "Plucked string instrument"]) == ["Guitar"]


def test_a_messy_corpus_of_class_folders(root):
    good = ["no/a=b #1 [é].WAV", "no/take.1.mp3", "010/no extension", "010/deeper/b.wav", "=1+1/c.wav"]
    put(root / "unzipped", *good, "no/cut.wav", "no/._a.wav", "stray.wav", "__MACOSX/no/x.wav", ".git/y.wav")
    folder = root / "unzipped/no"
    (folder / "cut.wav").write_bytes((folder / "cut.wav").read_bytes()[:1000])
    for name, content in [
        ("empty.wav", b""),
        ("text.ogg", b"hello" * 99),
        ("notes.txt", b"x"),
        (".DS_Store", b"x"),
    ]:
        (folder / name).write_bytes(content)
    soundfile.write(folder / "silent.wav", np.zeros(800), 8000)
    soundfile.write(folder / "nan.wav", np.full(800, np.nan), 8000, "FLOAT")
    (folder / "gone.wav").symlink_to(folder / "nowhere")
    (folder / "loop").symlink_to(root)
    items, skipped = prepared(root, "classes")
    assert {name: item.label for name, item in items.items()} == {
        f"unzipped/{n}": n.split("/")[0] for n in good
    }
    reasons = {"cut.wav": "cut off", "empty.wav": "empty", "text.ogg": "not audio", "silent.wav": "silence"}
    reasons |= {"nan.wav": "NaN", "gone.wav": "broken link", "stray.wav": "outside"}
    assert len(skipped) == len(reasons)
    assert all(reasons[name.rpartition("/")[2]] in reason for name, reason in skipped.items())


def test_split_folders_above_class_folders_are_kept(root):
    put(root, "Train/dog/a.wav", "Train/cat/a.wav", "val/dog/a.wav", "test/cat/a.wav")
    items, _ = prepared(root, "classes")
    assert [(item.split, item.label) for item in items.values()] == [
        ("train", "cat"),
        ("train", "dog"),
        ("test", "cat"),
        ("validation", "dog"),
    ]


def test_classes_that_differ_only_in_case_are_pointed_out(root, caplog):
    put(root, "a.wav", "b.wav")
    (root / "manifest.csv").write_text("path,label\na.wav,Dog\nb.wav,dog\n")
    assert prepare(root, root.parent / "out")["classes"] == ["Dog", "dog"]
    assert "'Dog' and 'dog' are two classes" in caplog.text


def test_a_flat_folder_has_no_labels(root):
    put(root, "takes/a.wav", "takes/b.wav")
    items, _ = prepared(root, "flat")
    assert [(item.label, item.split) for item in items.values()] == [(None, "train")] * 2


def test_a_manifest_is_split_by_recording_never_by_segment(root):
    put(root, *(f"wavs/{n}.wav" for n in range(10)), seconds=3)
    rows = [
        f"wavs\\{n}.wav;{('no', '010')[n % 2]};{start},0;{start},5" for n in range(10) for start in range(3)
    ]
    lines = ["My clips", "", "File Name;CLASS;start_seconds;end_seconds", *rows, rows[0], "gone.wav;no;;"]
    (root / "clips.csv").write_text("\r\n".join(lines), encoding="utf-8-sig")
    description = prepare(root, root / "out")
    items = Dataset(str(root / "out")).items
    assert (description["layout"], description["classes"]) == ("manifest", ["010", "no"])
    assert len(items) == 30 and {item.seconds for item in items} == {0.5}
    assert (
        len({(item.source, item.split) for item in items}) == 10 and len({item.split for item in items}) == 3
    )
    assert [row["file"] for row in description["skipped"]] == ["wavs\\0.wav", "gone.wav"]
    assert prepare(root / "clips.csv", root.parent / "named")["fingerprint"] == description["fingerprint"]


def test_a_manifest_keeps_its_splits_and_names_a_bad_one(root):
    put(root, "a.wav", "b.wav")
    (root / "manifest.csv").write_text("path,split\na.wav,TRAIN\nb.wav,holdout\n")
    with pytest.raises(InputError, match=r"line 3.*holdout"):
        read_corpus(root)
    (root / "manifest.csv").write_text("path,split\na.wav,TRAIN\nb.wav,Val\n")
    assert [item.split for item in prepared(root, "manifest")[0].values()] == ["train", "validation"]


def test_a_users_own_shards_are_taken(root):
    for name, member in (("train-0.tar", "cls"), ("train-1.tar", "json"), ("test-0.tar", "cls")):
        with webdataset.TarWriter(str(root / name)) as tar:
            for n in range(3):
                flac = io.BytesIO()
                soundfile.write(flac, sound(seed=n), 8000, format="FLAC")
                audio = flac.getvalue() if n < 2 else b"junk"
                tar.write(
                    {"__key__": f"v1.0/{n}", "flac": audio, member: n if member == "cls" else {"label": "no"}}
                )
    (root / "test-0.tar.gz").write_bytes(gzip.compress((root / "test-0.tar").read_bytes()))
    (root / "test-0.tar").unlink()
    items, skipped = prepared(root, "webdataset")
    assert [(item.split, item.label) for item in items.values()] == [
        *[("test", "0"), ("test", "1"), ("train", "0"), ("train", "1")],
        *[("train", "no")] * 2,
    ]
    assert len(skipped) == 3
    assert prepare(root / "train-{0..1}.tar", root.parent / "pattern")["items"] == 4


def test_what_is_no_corpus_is_refused(root):
    with pytest.raises(InputError, match="no usable audio"):
        prepare(root, root.parent / "out")
    (root / "a.wav").write_text("text")
    for options, message in [
        ({}, r"a\.wav is not audio"),
        ({"layout": "esc50"}, r"esc50\.csv"),
        ({"layout": "esc"}, "Choose"),
    ]:
        with pytest.raises(InputError, match=message):
            prepare(root, root.parent / "out", **options)
