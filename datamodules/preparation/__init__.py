"""Turning a corpus into a dataset, a shard at a time, so that a killed job continues where it was."""

import functools
import hashlib
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, pairwise
from pathlib import Path
from typing import Any, Protocol

from datamodules.corpora import Corpus, layout_named, read_corpus
from datamodules.corpora.sources import gather, needs_gathering
from datamodules.preparation import shards
from datamodules.preparation.indexing import write_index
from datamodules.splits import assign_splits
from datamodules.storage.dataset import Dataset, is_dataset
from datamodules.storage.folders import Folder, folder_at, is_folder_url, read_json, write_json
from datamodules.storage.index import DESCRIPTION_FILE, FORMAT_VERSION, IGNORED_FILE, INDEX_FILE, PLAN_FILE
from datamodules.storage.inspection import damaged_shards
from timbreworks.audio.read import MAX_SECONDS
from timbreworks.errors import InputError
from timbreworks.files import PathLike
from timbreworks.progress import Progress, log
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.provenance import without_secrets
from timbreworks.settings import ConfigFiles, Schema, setting
from timbreworks.text_files import check_version

_FILES_SHOWN = 50
_MOST_WORKERS = 8  # each holds a whole decoded file
_FILES_CHECKED_ON_EACH_NODE = 1000
_HEADERS_PER_TASK = 2000


@dataclass
class PrepareConfig:
    """Its repr goes into a dataset's `plan`, so a new field would make every stored dataset differ."""

    seed: int = setting(0, at_least=0)
    sample_rate: int | None = setting(None, at_least=4000, at_most=192_000)
    validation_share: float = setting(0.1, at_least=0, below=0.5)
    test_share: float = setting(0.1, at_least=0, below=0.5)
    shard_mb: float = setting(64.0, above=0, at_most=4096)
    max_seconds: float = setting(MAX_SECONDS, above=0, at_most=20_000)
    workers: int | None = setting(None, at_least=0, at_most=256)


PREPARE = Schema(PrepareConfig)


class Cluster(Protocol):
    """Other machines that do the work."""

    def check_access(self, files: list[str], output: Folder) -> None: ...

    def map(self, function: Callable[[Any], Any], tasks: Iterable[Any]) -> Iterator[Any]: ...


def prepare(
    source: PathLike,
    output: PathLike,
    *,
    layout: str | None = None,
    config: ConfigFiles = None,
    **settings: Any,
) -> dict[str, Any]:
    """Write a corpus as WebDataset shards with an index. An interrupted call continues where it stopped.

    Args:
        source: A folder, a file, a manifest or an fsspec URL.
        output: The dataset's folder or URL.
        layout: A layout's name or ``package:Class``. By default it is detected.
        config: A YAML file of settings, or a list of them. Later files win.
        **settings: Overrides, such as ``sample_rate=16000`` or ``test_share=0.2``.

    Returns:
        The contents of ``dataset.json``, such as ``items``, ``classes`` and ``skipped``.
    """
    return prepare_with(PREPARE.resolve(None, config, settings), str(source), str(output), layout)


def check_source(location: str) -> None:
    if not needs_gathering(location) and not Path(location).exists():
        raise InputError(f"{location} does not exist. Check the path.")


def check_preparation(source: str, output: str, layout: str | None) -> None:
    """The checks that need no walk over the corpus."""
    check_source(source)
    if layout is not None:
        layout_named(layout)
    folder_at(output).check_ours_or_empty(PLAN_FILE, INDEX_FILE)


def dataset_from(
    location: str, folder: Path, replaceable: bool = False, config: PrepareConfig | None = None
) -> Dataset:
    """The dataset at `location`, or else the corpus there, prepared into `folder`."""
    if not is_dataset(location):
        prepare_with(config or PrepareConfig(), location, str(folder), None, replaceable, is_for_run=True)
        location = str(folder)
    dataset = Dataset(location)
    dataset.check_sizes()
    return dataset


def prepare_with(
    config: PrepareConfig,
    source: str,
    output: str,
    layout: str | None,
    replaceable: bool = False,
    is_for_run: bool = False,
    cluster: Cluster | None = None,
) -> dict[str, Any]:
    """A finished dataset of other files is refused, unless it is `replaceable`: nothing depends on it yet."""
    check_preparation(source, output, layout)
    folder, corpus = folder_at(output), read_corpus(_local_corpus(source), layout)
    assign_splits(corpus.entries, config.validation_share, config.test_share, config.seed)
    plan = _plan(corpus, config)
    with folder.locked():
        if description := read_json(folder, DESCRIPTION_FILE) or {}:
            check_version(description, Path(folder.name, DESCRIPTION_FILE), FORMAT_VERSION)
        is_same = description.get("plan") == plan
        if is_same and _is_whole(output):
            log.info("%s is already prepared.", folder.name)
        elif is_same or not description or replaceable:
            folder.remove(DESCRIPTION_FILE)
            count = _write_shards(corpus, config, folder, plan, cluster)
            description = write_index(corpus, without_secrets(source), folder, plan, count)
        elif is_for_run and _was_read_by_older_release(Dataset(output), corpus):
            log.warning("%s now reads as other clips. The run continues on those it began with.", source)
        else:
            raise InputError(
                f"{folder.name} was prepared from other data or settings, and runs may depend on it. "
                "Give the same data, or choose another folder."
            )
        folder.remove(shards.RECORDS_FOLDER)
        folder.remove(PLAN_FILE)
    _report(description, folder)
    return description


def _report(description: dict[str, Any], folder: Folder) -> None:
    for key, message in (("warnings", "Used %s, though it %s."), ("skipped", "Skipped %s: it %s.")):
        rows = description.get(key, [])
        for row in rows[:_FILES_SHOWN]:
            log.warning(message, row["file"], row["reason"])
        if len(rows) > _FILES_SHOWN:
            log.warning("%d more are under `%s` in %s.", len(rows) - _FILES_SHOWN, key, DESCRIPTION_FILE)
    if ignored := description.get("ignored"):
        log.info("Other files: %d, listed in %s/%s.", ignored, folder.name, IGNORED_FILE)


def _is_whole(output: str) -> bool:
    try:
        dataset = Dataset(output)
        return sum(1 for _ in dataset.read_index()) > 0 and not damaged_shards(dataset)
    except InputError:
        return False


def _was_read_by_older_release(dataset: Dataset, corpus: Corpus) -> bool:
    """Release 0.1 overlooked some files and members, so the same corpus now has another plan."""
    if "ignored" in dataset.description:
        return False

    def stems(names: Iterable[str]) -> set[str]:
        return {name.rpartition("/")[2].partition(".")[0] for name in names}

    old, new = {item.source for item in dataset.items}, {entry.source for entry in corpus.entries}
    newly_read = new - old - {row["file"] for row in dataset.description["skipped"]}
    return bool(newly_read) and stems(old) <= stems(new)


def _local_corpus(source: str) -> Path:
    if (Path(source).is_dir() or is_folder_url(source)) and read_json(folder_at(source), PLAN_FILE):
        name = without_secrets(source)
        raise InputError(f"{name} is only partly prepared. Give its `data prepare` command again.")
    if needs_gathering(source):
        return gather(source)
    if RunFolder(source).record_file.exists():  # its media would pass for a corpus
        raise InputError(f"{source} is a run folder, not data. Name a dataset, or a folder of recordings.")
    return Path(source)


def _plan(corpus: Corpus, config: PrepareConfig) -> str:
    """A hash of the corpus and settings. It leaves out places and times, so a copied corpus is the same."""
    digest = hashlib.sha256(ascii((replace(config, workers=None), corpus.expected_classes)).encode())
    for entry in corpus.entries:
        digest.update(ascii((replace(entry, path=""), shards.content_sample(entry))).encode())
    return digest.hexdigest()


def _write_shards(
    corpus: Corpus, config: PrepareConfig, output: Folder, plan: str, cluster: Cluster | None
) -> int:
    """Write those that are missing. Returns the number of all."""
    entries, clip_format = corpus.entries, shards.ClipFormat(config.sample_rate, config.max_seconds)
    places = shards.shuffled_places(entries, config.seed)
    if cluster:
        sample = (entries[place].path for place in places[:_FILES_CHECKED_ON_EACH_NODE])
        cluster.check_access([path for path in dict.fromkeys(sample) if os.access(path, os.R_OK)], output)
    stored = read_json(output, PLAN_FILE) or {}
    if stored.get("plan") != plan or "shard_ends" not in stored:
        write_json(output, PLAN_FILE, {"format_version": FORMAT_VERSION, "plan": None})
        for name in output.names():
            if name.startswith("shard-") or name in (shards.RECORDS_FOLDER, ".accounts"):  # 0.1's records
                output.remove(name)
        starts = range(0, len(places), _HEADERS_PER_TASK)
        chunks = ([entries[place] for place in places[start : start + _HEADERS_PER_TASK]] for start in starts)
        sizes = (cluster.map if cluster else map)(
            functools.partial(shards.estimate_sizes, clip_format), chunks
        )
        ends = shards.shard_ends(chain.from_iterable(sizes), config.shard_mb * 1e6)
        write_json(
            output, PLAN_FILE, stored := {"format_version": FORMAT_VERSION, "plan": plan, "shard_ends": ends}
        )

    recorded = set(output.names(shards.RECORDS_FOLDER))
    spans = enumerate(pairwise([0, *stored["shard_ends"]]))
    missing = {number: places[a:b] for number, (a, b) in spans if f"{number:06d}.json" not in recorded}
    tasks = (
        shards.ShardTask(number, [(place, entries[place]) for place in span.tolist()], clip_format, output)
        for number, span in missing.items()
    )
    done = len(entries) - sum(map(len, missing.values()))
    with Progress(f"Preparing ({corpus.layout})", len(entries), done) as progress:
        if cluster:
            for count in cluster.map(shards.write_shard, tasks):
                progress.advance(count)
        else:
            for task in tasks:
                shards.write_shard(task, _threads(config), progress.advance)
    return len(stored["shard_ends"])


def _threads(config: PrepareConfig) -> int:
    from timbreworks.hardware import usable_cores  # it imports torch, which a cluster's workers do without

    return min(usable_cores(), _MOST_WORKERS) if config.workers is None else config.workers
