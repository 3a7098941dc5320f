"""Datasets behind a URL: failing networks, the bounded cache, and S3."""

import itertools
import multiprocessing
import os
import shutil
import time
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import s3fs
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from cluster import train
from datamodules import prepare
from datamodules.preparation import shards
from datamodules.storage import remote
from datamodules.storage.cache import DiskCache
from datamodules.storage.dataset import Dataset
from datamodules.storage.shuffling import Shuffler
from tests.processes import free_ports
from tests.servers import bytes_in, s3_server, serving
from timbreworks.errors import InputError, TimbreworksError

CLIPS, CACHE_MB = 640, 1.24  # a tenth of the dataset


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("TIMBREWORKS_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(remote, "_FIRST_PAUSE_SECONDS", 0.002)
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    return tmp_path / "cache/shards"


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    folder, random = tmp_path_factory.mktemp("large"), np.random.default_rng(0)
    for number in range(CLIPS):
        (folder / f"corpus/{number % 8}").mkdir(parents=True, exist_ok=True)
        soundfile.write(folder / f"corpus/{number % 8}/{number}.wav", random.uniform(-0.5, 0.5, 8000), 8000)
    prepare(folder / "corpus", folder / "dataset", shard_mb=0.15, workers=0)
    assert bytes_in(folder / "dataset") > 10e6 * CACHE_MB
    return folder / "dataset"


def weights(run):
    return (run / "model.safetensors").read_bytes()


def test_streaming_trains_as_a_folder_does_and_resumes_exactly_by_shard(large, tmp_path, cache):
    def trained(name, data, steps, **settings):
        data_settings = {"cache_mb": 0, "max_validation_clips": 8, **settings}
        train(
            "classifier",
            data,
            tmp_path / name,
            preset="tiny",
            config={"trainer": {"max_steps": steps}, "data": data_settings},
        )
        return weights(tmp_path / name)

    local = trained("local", large, 6)
    with serving(large) as server:
        assert trained("ranges", f"{server.url}?token=hush", 6, disk_cache_mb=CACHE_MB, workers=1) == local
        assert bytes_in(cache) <= 1e6 * CACHE_MB and "hush" not in (tmp_path / "ranges/run.json").read_text()
        server.ranges = False
        trained("shards", server.url, 3, disk_cache_mb=CACHE_MB)
        assert bytes_in(cache) <= 1e6 * CACHE_MB
        resumed = trained("shards", server.url, 6)  # with no limit, but in the order that it began in
    assert resumed == trained("by shard", large, 6, shuffle_shards=2) != local


def test_a_released_run_on_remote_data_continues_in_its_own_order(tmp_path):
    samples = Path(__file__).parents[1] / "released/samples-1"
    with serving(samples / "dataset") as server:
        for name, data, limit in (("local", samples / "dataset", None), ("remote", server.url, 0.03)):
            run = shutil.copytree(samples / "runs/classifier", tmp_path / name)
            more = {"trainer.max_steps": 4, "data.disk_cache_mb": limit}
            train("classifier", data, run, config=run / "config.yaml", **more)
    assert weights(tmp_path / "remote") == weights(tmp_path / "local")


def test_a_dataset_that_fits_is_fetched_once(dataset):
    with serving(dataset, ranges=False) as server:
        for served in (Dataset(server.url), Dataset(server.url)):
            served.limit_cache(None)
            for item in served.prefetched(served.items):
                served.samples(item)
    assert server.shard_bytes() == sum(shard["bytes"] for shard in served.shards.values())


def test_remote_shards_with_no_index_are_gathered(dataset, tmp_path):
    with serving(dataset) as server:
        description = prepare(server.url + "/shard-00000{0..1}.tar?token=hush", tmp_path / "out")
    assert description["items"] == sum(
        shard["items"] for shard in Dataset(str(dataset)).description["shards"][:2]
    )
    assert "hush" not in (tmp_path / "out/index.jsonl").read_text()


@pytest.mark.parametrize("megabytes", [None, 1])
def test_a_damaged_download_never_enters_the_cache(dataset, tmp_path, cache, megabytes):
    copy = shutil.copytree(dataset, tmp_path / "copy")
    item = Dataset(str(copy)).items[0]
    with (copy / item.shard).open("r+b") as shard:
        os.pwrite(shard.fileno(), b"flipped", item.offset + 999)
    with serving(copy) as server, pytest.raises(InputError, match="checksum"):
        (served := Dataset(server.url)).limit_cache(megabytes)
        served.samples(item)
    assert [path.name for path in cache.iterdir()] == [".usage"]


@pytest.mark.parametrize("ranges", [True, False])
def test_failures_are_tried_again_and_a_broken_download_continues(dataset, ranges):
    local = Dataset(str(dataset))
    item, size = local.items[0], local.shards[local.items[0].shard]["bytes"]
    with serving(dataset, ranges) as server:
        server.faults = itertools.cycle([503, "cut", "reset", 429, "cut", 500, None])
        served = Dataset(server.url)
        assert served.items == local.items
        np.testing.assert_array_equal(served.samples(item), local.samples(item))
    assert server.shard_bytes() == size if ranges else server.shard_bytes() > size


def test_each_lasting_failure_has_its_own_message(cli, dataset, monkeypatch):
    monkeypatch.setenv("TIMBREWORKS_RETRY_SECONDS", "0.1")
    with serving(dataset) as server:
        for status, words in [(401, "access is denied"), (403, "access is denied"), (404, "not a prepared")]:
            server.faults = itertools.repeat(status)
            refusal = cli("data", "inspect", server.url + "?token=hush")
            assert refusal.is_refusal(words) and "hush" not in refusal.err
        server.faults = itertools.repeat(503)
        with pytest.raises(TimbreworksError, match=r"HTTP 503.*tries") as failure:
            Dataset(server.url)
        assert failure.value.exit_code == 1
    refusal = cli("data", "inspect", f"http://127.0.0.1:{free_ports(1)[0]}/data?token=hush")
    assert refusal.is_refusal("Check the address") and "hush" not in refusal.err


def test_the_proxy_variables_are_honoured(dataset, monkeypatch):
    with serving(dataset) as server, serving(dataset) as proxy:
        monkeypatch.setenv("http_proxy", proxy.url)
        Dataset(server.url)
        assert ([target for target, *_ in proxy.requests], server.requests) == (
            [f"{server.url}/dataset.json"],
            [],
        )
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        Dataset(server.url)
        assert len(proxy.requests) == len(server.requests) == 1


@given(
    st.integers(1, 90), st.lists(st.integers(1, 9), min_size=1, max_size=3), st.none() | st.integers(1, 12)
)
def test_every_epoch_holds_each_item_once(large, count, micro_batch_sizes, shuffle_shards):
    items = Dataset(str(large)).items[:count]
    shuffler = Shuffler(items, 3, micro_batch_sizes, shuffle_shards)
    stream = [
        item for number in range(3 * count // sum(micro_batch_sizes) + 1) for item in shuffler.batch(number)
    ]
    for epoch in range(3):
        assert Counter(stream[epoch * count :][:count]) == Counter(items)


@pytest.mark.parametrize("ranges", [True, False])
def test_each_node_streams_its_share_ahead_of_need_within_the_limit(large, tmp_path, monkeypatch, ranges):
    local, heard = Dataset(str(large)), []
    with serving(large, ranges) as server:
        for node in (0, 1):
            monkeypatch.setenv("TIMBREWORKS_CACHE", str(tmp_path / str(node)))
            (served := Dataset(f"{server.url}?node={node}")).limit_cache(CACHE_MB)
            shuffle_shards = served.default_shuffle_shards(nodes=2)
            shuffler = Shuffler(served.items, 0, [16], shuffle_shards)
            batches = [shuffler.batch(number)[8 * node :][:8] for number in range(CLIPS // 16)]
            for number, batch in enumerate(served.prefetched(batches, list, 1, bool(shuffle_shards))):
                if number == 0:
                    time.sleep(0.3)
                    assert server.shard_bytes(f"node={node}") > 2 * 8 * 16000
                for item in batch:
                    np.testing.assert_array_equal(served.samples(item), local.samples(item))
                assert bytes_in(tmp_path / f"{node}/shards") <= 1e6 * CACHE_MB
            assert 0.35 < server.shard_bytes(f"node={node}") / bytes_in(large) < 0.55
            heard += batches
    assert Counter(itertools.chain(*heard)) == Counter(local.items)
    assert np.mean([len({item.label for item in batch}) for batch in heard]) > 5  # 5.25 of 8 by pure chance


def test_a_cache_smaller_than_a_shard_needs_range_requests(dataset):
    item = Dataset(str(dataset)).items[0]
    with serving(dataset) as server:
        (served := Dataset(server.url)).limit_cache(0.05)
        np.testing.assert_array_equal(
            served.samples(item, 70, 900), Dataset(str(dataset)).samples(item, 70, 900)
        )
        server.ranges = False
        with pytest.raises(InputError, match=r"data\.disk_cache_mb.*shard_mb"):
            served.limit_cache(0.05)


def _use_cache(folder, seed):
    cache = DiskCache(folder, 5 * 8192)
    for number in np.random.default_rng(seed).integers(12, size=150).tolist():
        with cache.fetch(str(number), 8192, lambda number=number: [bytes([number]) * 4096] * 2) as file:
            assert file.read() == bytes([number]) * 8192


def _die_while_downloading(folder):
    DiskCache(folder, 5 * 8192).fetch("3", 8192, lambda: os._exit(0))


def test_processes_share_a_cache_and_one_that_dies_harms_none(tmp_path):
    fork = multiprocessing.get_context("fork")
    jobs = [fork.Process(target=_die_while_downloading, args=[tmp_path])]
    jobs += [fork.Process(target=_use_cache, args=[tmp_path, seed]) for seed in range(3)]
    for job in jobs:
        job.start()
    for job in jobs:
        job.join(120)
    assert [job.exitcode for job in jobs] == [0] * 4 and 8192 < bytes_in(tmp_path) <= 5 * 8192 + 20


@pytest.fixture(scope="module")
def s3_variables(tmp_path_factory):
    with s3_server(tmp_path_factory.mktemp("s3")) as variables:
        yield variables


@pytest.fixture
def s3(s3_variables, monkeypatch):
    for name, value in s3_variables.items():
        monkeypatch.setenv(name, value)
    s3fs.S3FileSystem.clear_instance_cache()
    return s3fs.S3FileSystem(use_listings_cache=False)


def test_prepare_continues_on_s3_to_the_bytes_of_a_folder(cli, s3, corpus, dataset, monkeypatch):
    write_shard, written = shards.write_shard, []

    def write_then_stop(task, *arguments):
        written.append(task.number)
        if len(written) == 3:
            raise KeyboardInterrupt
        return write_shard(task, *arguments)

    monkeypatch.setattr(shards, "write_shard", write_then_stop)
    command = ("data", "prepare", corpus, "-o", "s3://sounds/tones", "shard_mb=0.5", "--json")
    assert cli(*command).code == 130
    with pytest.raises(InputError, match="partly prepared"):
        prepare("s3://sounds/tones", "s3://sounds/other")
    assert cli(*command).json["dataset"] == "s3://sounds/tones" and written[:4] == [0, 1, 2, 2]
    stored = {name.rpartition("/")[2]: s3.cat(name) for name in s3.find("sounds/tones")}
    assert stored == {path.name: path.read_bytes() for path in dataset.iterdir() if path.name != ".lock"}
    assert "already prepared" in cli(*command).err
    assert cli(*command, "seed=1").is_refusal("other data or settings")
    assert cli("data", "prepare", corpus, "-o", "s3://sounds").is_refusal("other files")
    assert cli("data", "prepare", corpus, "-o", "s3://no-such-bucket/tones").is_refusal("does not exist")


def test_s3_serves_corpora_and_streams_datasets(cli, s3, corpus, dataset, tmp_path, cache, monkeypatch):
    s3.put(f"{corpus}/", "sounds/raw/", recursive=True)
    local = Dataset(str(dataset))
    assert (
        prepare("s3://sounds/raw", "s3://sounds/prepared", shard_mb=0.5)["fingerprint"] == local.fingerprint
    )
    assert cli("data", "inspect", "s3://sounds/prepared", "--json").json["damaged"] == []
    (served := Dataset("s3://sounds/prepared")).limit_cache(0.3)
    for item in served.prefetched(served.items):
        np.testing.assert_array_equal(served.samples(item), local.samples(item))
        assert served.moments(item) == local.moments(item)
    assert 0 < bytes_in(cache) <= 0.3e6

    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "not-the-password")
    s3fs.S3FileSystem.clear_instance_cache()
    assert cli("data", "inspect", "s3://sounds/prepared").is_refusal("access is denied")
