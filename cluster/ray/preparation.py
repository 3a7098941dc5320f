"""`data prepare` on a Ray cluster. The driver reads the corpus and writes the index; each shard is a task."""

import json
import logging
import os
import secrets
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import IO, Any

from cluster.ray.driver import RayCluster, check_address, drive, ray_driver
from datamodules.preparation import PrepareConfig, check_preparation, prepare_with
from datamodules.storage.dataset import Dataset
from datamodules.storage.folders import Folder, read_if_present
from datamodules.storage.remote import is_url
from timbreworks.errors import InputError, TimbreworksError
from timbreworks.files import PARTIAL_SUFFIX, append_line, cache_folder
from timbreworks.progress import log

_POLL_SECONDS = 0.1
_TASKS_PER_CPU = 4  # in flight, so that one slow shard leaves no node idle


def prepare_on_ray(
    config: PrepareConfig, source: str, output: str, layout: str | None, address: str
) -> dict[str, Any]:
    """As `prepare_with`, and with the same result to the byte."""
    check_preparation(source, output, layout)
    check_address(address)
    source, output = (place if is_url(place) else str(Path(place).absolute()) for place in (source, output))
    ray_log = cache_folder("logs") / f"prepare-{secrets.token_hex(4)}.log"
    messages = ray_log.with_suffix(".jsonl")
    messages.touch()
    order = {"config": asdict(config), "arguments": [source, output, layout], "messages": str(messages)}
    with (
        messages.open("rb") as file,
        ray_driver(__name__, address) as driver,
        driver.working(order, RayCluster(address), ray_log),
    ):
        try:
            while not driver.has_ended(_POLL_SECONDS):
                _relay(file)
        finally:
            _relay(file)
            messages.unlink()
    ray_log.unlink()
    return Dataset(output).description


def _relay(messages: IO[bytes]) -> None:
    while (line := messages.readline()).endswith(b"\n"):
        level, text = json.loads(line)
        log.log(level, "%s", text)
    messages.seek(-len(line), os.SEEK_CUR)


class _MessageFile(logging.Handler):
    """Keeps the driver's progress and warnings apart from what Ray prints."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self._path = path

    def emit(self, record: logging.LogRecord) -> None:
        append_line(self._path, json.dumps([record.levelno, record.getMessage()]))


class _RayTasks:
    def check_access(self, files: list[str], output: Folder) -> None:
        from cluster.ray.nodes import check_each_node

        mark = f".{secrets.token_hex(8)}{PARTIAL_SUFFIX}"
        with output.writing(mark) as file:
            file.write(b"mark")
        try:
            check_each_node(_problem_on_this_node, files, output, mark, resource="CPU")
        finally:
            output.remove(mark)

    def map(self, function: Callable[[Any], Any], tasks: Iterable[Any]) -> Iterator[Any]:
        """Ray runs a task again where its node dies."""
        import ray

        run = ray.remote(num_cpus=1, scheduling_strategy="SPREAD")(lambda task: function(task))
        most, pending = _TASKS_PER_CPU * ray.cluster_resources().get("CPU", 1), deque[Any]()
        try:
            for task in tasks:
                pending.append(run.remote(task))
                if len(pending) > most:
                    yield ray.get(pending.popleft())
            yield from map(ray.get, pending)
        except ray.exceptions.RayTaskError as error:
            raise (error.cause if isinstance(error.cause, TimbreworksError) else error) from None


def _problem_on_this_node(files: list[str], output: Folder, mark: str) -> str | None:
    remedy = "Put it in a shared folder, with the same path on every node."
    try:
        if not read_if_present(output, mark):
            return f"does not see {output.name}. {remedy}"
    except InputError as error:
        return f"cannot reach the output. {error}"
    for file in files:
        if not os.access(file, os.R_OK):
            is_cached = "/corpora/" in file
            return (
                f"does not see {file}. {'Set TIMBREWORKS_CACHE to a shared folder.' if is_cached else remedy}"
            )
    return None


def _prepare(order: dict[str, Any], is_joined: bool) -> None:
    log.handlers, log.propagate = [_MessageFile(Path(order["messages"]))], False
    log.setLevel(logging.INFO)
    source, output, layout = order["arguments"]
    prepare_with(PrepareConfig(**order["config"]), source, output, layout, cluster=_RayTasks())


if __name__ == "__main__":
    drive(_prepare)
