"""Turning a corpus into a dataset, a shard at a time, so that a killed job goes on where it was."""

import hashlib
import shutil
import zlib
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from datamodules.corpora import Corpus, read_corpus
from datamodules.corpora.entries import Entry, Skipped
from datamodules.corpora.gathering import gather_shards
from datamodules.ordered import ordered_map
from datamodules.splits import assign_splits
from datamodules.storage import remote
from datamodules.storage.dataset import DESCRIPTION_FILE, FORMAT_VERSION, INDEX_FILE, Dataset, is_dataset
from datamodules.storage.indexing import ACCOUNTS_FOLDER, accounts, write_index
from datamodules.storage.inspection import damaged_shards
from datamodules.storage.shards import Sample, SampleLoader, write_shard
from timbreworks.audio.byte_range import ByteRange
from timbreworks.audio.read import MAX_SECONDS
from timbreworks.errors import InputError
from timbreworks.files import PathLike, write_json
from timbreworks.hardware import usable_cores
from timbreworks.progress import Progress, log
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.lock import check_ours_or_empty, sole_writer
from timbreworks.settings import Schema, setting
from timbreworks.text_files import read_json, read_versioned

_PLAN_FILE = "preparing.json"
_SKIPS_SHOWN = 50
_MOST_WORKERS = 8  # each holds a whole decoded file


@dataclass
class PrepareConfig:
    seed: int = setting(0, at_least=0)
    sample_rate: int | None = setting(None, at_least=4000, at_most=192_000)
    validation_share: float = setting(0.1, at_least=0, below=0.5)
    test_share: float = setting(0.1, at_least=0, below=0.5)
    shard_mb: float = setting(64.0, above=0, at_most=4096)
    max_seconds: float = setting(MAX_SECONDS, above=0, at_most=20_000)
    workers: int | None = setting(None, at_least=0, at_most=256)


PREPARE = Schema(PrepareConfig)


def prepare(
    source: PathLike,
    output: PathLike,
    *,
    layout: str | None = None,
    config: PathLike | None = None,
    **settings: Any,
) -> dict[str, Any]:
    """Write a corpus as WebDataset shards with an index. Returns the content of its dataset.json."""
    return prepare_with(PREPARE.resolve(None, config, settings), str(source), Path(output), layout)


def check_source(location: str) -> None:
    if not _names_scattered_shards(location) and not Path(location).exists():
        raise InputError(f"{location} does not exist. Check the path.")


def dataset_from(
    location: str, folder: Path, replaceable: bool = False, config: PrepareConfig | None = None
) -> Dataset:
    """The dataset at `location`, or else the corpus there, prepared into `folder`."""
    if not is_dataset(location):
        prepare_with(config or PrepareConfig(), location, folder, None, replaceable)
        location = str(folder)
    dataset = Dataset(location)
    dataset.check_sizes()
    return dataset


def prepare_with(
    config: PrepareConfig, source: str, output: Path, layout: str | None, replaceable: bool = False
) -> dict[str, Any]:
    """A finished dataset of other files is refused, unless it is `replaceable`: nothing depends on it yet."""
    check_source(source)
    check_ours_or_empty(output, _PLAN_FILE, INDEX_FILE)
    corpus = read_corpus(_local_corpus(source), layout)
    assign_splits(corpus.entries, config.validation_share, config.test_share, config.seed)
    plan = _plan(corpus, config)
    with sole_writer(output):
        finished = output / DESCRIPTION_FILE
        description = read_versioned(finished, FORMAT_VERSION) if finished.exists() else {}
        is_same = description.get("plan") == plan
        if is_same and _is_whole(output):
            log.info("%s is already prepared.", output)
        elif description and not is_same and not replaceable:
            raise InputError(
                f"{output} was prepared from other data or settings, and runs may depend on it. "
                "Give the same data, or choose another folder."
            )
        else:
            finished.unlink(missing_ok=True)
            _write_shards(corpus, config, output, plan)
            description = write_index(corpus, source, output, plan)
        shutil.rmtree(output / ACCOUNTS_FOLDER, ignore_errors=True)
        (output / _PLAN_FILE).unlink(missing_ok=True)
    for skipped in description["skipped"][:_SKIPS_SHOWN]:
        log.warning("Skipped %s: it %s.", skipped["file"], skipped["reason"])
    if (more := len(description["skipped"]) - _SKIPS_SHOWN) > 0:
        log.warning("%d more skipped files are listed in %s.", more, output / DESCRIPTION_FILE)
    return description


def _is_whole(output: Path) -> bool:
    try:
        return not damaged_shards(Dataset(str(output)))
    except InputError:
        return False


def _names_scattered_shards(source: str) -> bool:
    return remote.is_url(source) or (not Path(source).exists() and bool(set(source) & set("{*")))


def _local_corpus(source: str) -> Path:
    if _names_scattered_shards(source):
        return gather_shards(source)
    if (Path(source) / _PLAN_FILE).exists():
        raise InputError(f"{source} is only partly prepared. Give its `data prepare` command again.")
    if RunFolder(source).record_file.exists():  # its media would pass for a corpus
        raise InputError(f"{source} is a run folder, not data. Name a dataset, or a folder of recordings.")
    return Path(source)


def _plan(corpus: Corpus, config: PrepareConfig) -> str:
    """Stands for the corpus and settings. It leaves out places and times, so a copied corpus is the same."""
    digest = hashlib.sha256(ascii((replace(config, workers=None), corpus.class_folders)).encode())
    for entry in corpus.entries:
        digest.update(ascii((replace(entry, path=""), _probe(entry))).encode())
    return digest.hexdigest()


def _probe(entry: Entry) -> tuple[int, int] | None:
    try:
        if Path(entry.path).is_file():
            with ByteRange(Path(entry.path), *(entry.member or ())) as file:
                return file.size, zlib.crc32(file.at(0, 4096) + file.at(file.size // 2, 4096))
    except OSError:
        pass  # decoding will list it with its reason
    return None


def _write_shards(corpus: Corpus, config: PrepareConfig, output: Path, plan: str) -> None:
    if not (output / _PLAN_FILE).exists() or read_json(output / _PLAN_FILE)["plan"] != plan:
        shutil.rmtree(output / ACCOUNTS_FOLDER, ignore_errors=True)
        for stale in output.glob("shard-*.tar"):
            stale.unlink()
        write_json(output / _PLAN_FILE, {"format_version": FORMAT_VERSION, "plan": plan})
    finished = [account["next"] for account in accounts(output)]
    shard, done = len(finished), max(finished, default=0)
    load = SampleLoader(config.sample_rate, config.max_seconds)
    workers = min(usable_cores(), _MOST_WORKERS) if config.workers is None else config.workers
    with (
        Progress(f"Preparing ({corpus.layout})", len(corpus.entries), done) as progress,
        closing(ordered_map(load, corpus.entries[done:], workers)) as loaded,
    ):
        results = _counted(loaded, done, progress)
        while done < len(corpus.entries):
            account = write_shard(output / f"shard-{shard:06d}.tar", results, config.shard_mb * 1e6)
            write_json(output / ACCOUNTS_FOLDER / f"{shard:06d}.json", account)
            shard, done = shard + 1, account["next"]


def _counted(
    results: Iterator[Sample | Skipped], first: int, progress: Progress
) -> Iterator[tuple[int, Sample | Skipped]]:
    for numbered in enumerate(results, first):
        progress.advance()
        yield numbered
