"""One node of a Ray cluster that spans a scheduler's allocation, for as long as a block lasts."""

import os
import socket
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from cluster.ray.environment import EXPECTED_NODES, end_session, private_environment, short_scratch
from cluster.ray.internals import start_node
from timbreworks.errors import TimbreworksError
from timbreworks.processes import receive_arguments, start_child
from timbreworks.signals import signals_held

_START_SECONDS = 600
_POLL_SECONDS = 0.1
_READY = "ready"


@dataclass(frozen=True)
class RayNode:
    head: str  # HOST:PORT
    address: str
    is_head: bool
    cpus: int
    gpus: int


@contextmanager
def ray_node(
    node: RayNode, nodes: int, environment: Mapping[str, str], is_too_late: Callable[[], bool]
) -> Iterator[dict[str, str]]:
    """Gives the environment in which a driver joins. All nodes must be given one RAY_AUTH_TOKEN."""
    token = {"RAY_AUTH_TOKEN": environment["RAY_AUTH_TOKEN"]}
    if not node.is_head:
        _wait(lambda: _answers(node.head) or is_too_late(), f"Ray's head did not come up at {node.head}")
    with short_scratch() as scratch:
        private = private_environment(environment, scratch) | token
        with signals_held():  # Slurm signals every process, and trials must outlive the sweep's last record
            process = start_child(
                "cluster.ray.allocation", asdict(node), private, start_new_session=True, cwd=scratch
            )
        try:
            _wait(lambda: Path(scratch, _READY).exists() or process.poll() is not None or is_too_late())
            if process.poll() is not None and not is_too_late():
                raise TimbreworksError("Ray did not start on this node. The job's log says why.")
            yield private | {"HOME": str(Path.home()), EXPECTED_NODES: str(nodes)}
        finally:
            end_session(process.pid)
            process.communicate()


def _wait(condition: Callable[[], bool], failure: str = "Ray did not start") -> None:
    deadline = time.monotonic() + _START_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise TimbreworksError(f"{failure} within {_START_SECONDS} s.")
        time.sleep(_POLL_SECONDS)


def _answers(address: str) -> bool:
    host, _, port = address.rpartition(":")
    with suppress(OSError), socket.create_connection((host, int(port)), 1):
        return True
    return False


def _serve() -> None:
    node = RayNode(**receive_arguments(lambda: end_session(os.getpid())))
    role: dict[str, Any] = (
        {"gcs_server_port": int(node.head.rpartition(":")[2])} if node.is_head else {"gcs_address": node.head}
    )
    _running = start_node(
        node.cpus, node.gpus, str(Path.cwd()), node.is_head, node_ip_address=node.address, **role
    )
    Path(_READY).touch()
    while True:
        time.sleep(60)


if __name__ == "__main__":
    _serve()
