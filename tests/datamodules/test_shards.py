import io
import json
import shutil

import numpy as np
import pytest
import soundfile
import webdataset

from datamodules import prepare
from datamodules.preparation import dataset_from
from datamodules.storage.dataset import Dataset
from tests.processes import started, wait_until
from timbreworks.audio.read import read_clip
from timbreworks.errors import InputError


def test_any_webdataset_reader_sees_what_the_index_does(dataset, corpus):
    ours = Dataset(str(dataset))
    samples = list(webdataset.WebDataset([str(dataset / name) for name in ours.shards], shardshuffle=False))
    assert len(ours.shards) > 1 and len(samples) == 40
    assert len({json.loads(sample["json"])["label"] for sample in samples[:8]}) > 2, "shards mix the classes"
    for sample, item in zip(sorted(samples, key=lambda sample: sample["__key__"]), ours.items, strict=True):
        audio, rate = soundfile.read(io.BytesIO(sample["wav"]), dtype="float32")
        assert (sample["__key__"], json.loads(sample["json"])["label"], rate) == (item.key, item.label, 22050)
        np.testing.assert_array_equal(ours.samples(item), audio)
        np.testing.assert_array_equal(ours.samples(item, 100, 50), audio[100:150])
        np.testing.assert_allclose(audio, read_clip(corpus / item.source).samples, atol=2e-5)


@pytest.mark.parametrize("gain", [1e-6, 3.0])
def test_quiet_and_hot_takes_are_stored_whole(tmp_path, gain):
    samples = gain * np.sin(np.arange(801), dtype=np.float32)
    soundfile.write(tmp_path / "take.wav", samples, 8000, "FLOAT")
    dataset = dataset_from(str(tmp_path / "take.wav"), tmp_path / "out")
    np.testing.assert_array_equal(dataset.samples(dataset.items[0]), samples)


def test_a_killed_preparation_continues_to_the_same_bytes(recordings, tmp_path):
    source, output = recordings / "notes", tmp_path / "broken"
    with started("data", "prepare", source, "-o", output, "shard_mb=2", "workers=1") as process:
        wait_until((output / "shard-000003.tar").exists, process)
        process.kill()
    assert not (output / "dataset.json").exists()
    with pytest.raises(InputError, match="partly prepared"):
        dataset_from(str(output), tmp_path / "other")
    first_written = (output / "shard-000000.tar").stat().st_mtime_ns
    assert prepare(source, output, shard_mb=2) == prepare(source, tmp_path / "unbroken", shard_mb=2)
    assert (output / "shard-000000.tar").stat().st_mtime_ns == first_written
    assert {path.name for path in output.iterdir()} == {
        path.name for path in (tmp_path / "unbroken").iterdir()
    }


def test_a_finished_dataset_is_never_replaced(corpus, dataset, tmp_path):
    copy = shutil.copytree(corpus, tmp_path / "copy")
    assert prepare(copy, dataset, shard_mb=0.5)["items"] == 40
    (copy / "bell/00.wav").unlink()
    with pytest.raises(InputError, match="other data or settings"):
        prepare(copy, dataset, shard_mb=0.5)
    with pytest.raises(InputError, match="other files"):
        prepare(copy, copy)


def test_the_summaries_of_one_recording_are_in_the_singular(cli, corpus, tmp_path):
    recording = next(corpus.rglob("*.wav"))
    assert "1 item in 0 classes" in cli("data", "prepare", recording, "-o", tmp_path / "one").out
    summary = cli("data", "inspect", tmp_path / "one").out
    assert "1 item from 1 recording," in summary and "1 shard, 0 skipped files" in summary


def test_inspect_counts_and_finds_damage_which_preparing_again_mends(cli, corpus, dataset, tmp_path):
    report = cli("data", "inspect", dataset, "--json").json
    assert (report["items"], report["sample_rates"], report["damaged"]) == (40, {"22050": 40}, [])
    assert report["splits"] == {"test": 4, "train": 32, "validation": 4} and report["classes"]["bell"] == 10
    assert 40 < 3600 * report["hours"] < 80

    copy = shutil.copytree(dataset, tmp_path / "copy")
    item = Dataset(str(copy)).items[0]
    with (copy / item.shard).open("r+b") as shard:
        shard.seek(item.offset + 999)
        shard.write(b"flipped")
    assert cli("data", "inspect", copy).is_refusal(item.shard, "changed")
    with pytest.raises(InputError, match=f"damaged where it holds {item.source}"):
        Dataset(str(copy)).samples(item)
    (copy / "shard-000001.tar").unlink()
    assert cli("train", "classifier", "--data", copy, "--run-dir", tmp_path / "run").is_refusal(
        "shard-000001.tar"
    )
    prepare(corpus, copy, shard_mb=0.5)
    assert cli("data", "inspect", copy, "--json").json == report
