"""A Ray driver in a child process: on a private cluster that leaves nothing behind, or on the user's own.

Ray reads its environment once, on import, and its banners and signal handlers have no place in the caller's
process. The private cluster needs no set-up and speaks on loopback only.
"""

import json
import logging
import os
import shutil
import socket
import subprocess
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NoReturn
from urllib.parse import urlsplit

from cluster.ray.environment import (
    EXPECTED_NODES,
    OBJECT_STORE_BYTES,
    end_session,
    joining_environment,
    private_environment,
    short_scratch,
)
from cluster.ray.fork_server import PRELOAD_VARIABLE, WORKER_SCRIPT, start_fork_server
from cluster.ray.internals import start_local_head
from timbreworks.errors import InputError, TimbreworksError, describe, error_with_code
from timbreworks.files import write_json
from timbreworks.processes import receive_arguments, start_child

_SCRATCH = "TIMBREWORKS_RAY_SCRATCH"
_ORDER, _OUTCOME, _EARLY_LOG = "order.json", "outcome.json", "start.log"  # in the scratch folder
_CONNECT_SECONDS, _GATHER_SECONDS, _POLL_SECONDS = 10, 600, 0.05


class ClusterLost(TimbreworksError):
    """The head of a joined cluster is down, or took the driver with it. It may come back."""


@dataclass(frozen=True)
class RayCluster:
    """The address of one to join, or else the size of a private one and what its workers will import."""

    address: str | None = None
    cpus: int = 0
    gpus: int = 0
    worker_modules: Sequence[str] = ()


class Driver:
    """It does its imports, and then waits for its work."""

    def __init__(self, process: subprocess.Popen[bytes], scratch: Path, address: str | None) -> None:
        self._process, self._scratch, self._address = process, scratch, address
        self._log_file, self._inherited = scratch / _EARLY_LOG, dict(os.environ)

    @contextmanager
    def working(self, arguments: Mapping[str, Any], cluster: RayCluster, log_file: Path) -> Iterator[None]:
        """Every process that it has started ends with the block."""
        self._log_file = log_file.absolute()
        order = {"arguments": arguments, "cluster": asdict(cluster), "log": str(self._log_file)}
        # Checking the settings has set some since, such as the folder of a user's own task.
        variables = dict(os.environ.items() - self._inherited.items())
        write_json(self._scratch / _ORDER, order | {"variables": variables})
        try:
            yield
        finally:
            end_session(self._process.pid)

    def has_ended(self, wait_seconds: float) -> bool:
        """Raises the driver's error, if it ended with one."""
        file, deadline = self._scratch / _OUTCOME, time.monotonic() + wait_seconds
        while (code := self._process.poll()) is None and not file.exists() and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)
        if file.exists():
            if not (error := json.loads(file.read_text())):
                return True
            raise ClusterLost(error["message"]) if error.pop("is_lost") else error_with_code(**error)
        if code is None:
            return False
        with self._log_file.open("ab") as log:
            log.write((self._scratch / _EARLY_LOG).read_bytes())
        # Ray ends a driver whose head has been silent for a minute.
        kind = ClusterLost if self._address else TimbreworksError
        raise kind(f"Ray's driver died. See {self._log_file}; the same command continues.")


def check_address(address: str) -> None:
    """Ray itself would go on trying for minutes."""
    if address == "auto":
        return
    try:
        parts = urlsplit("//" + address)
        if not (parts.hostname and parts.port) or parts.path:
            raise ValueError
    except ValueError:
        raise InputError(
            f"--address {address} is not HOST:PORT or auto. Run this on one of the cluster's nodes, with the "
            "address that `ray start` takes."
        ) from None
    try:
        socket.create_connection((parts.hostname, parts.port), _CONNECT_SECONDS).close()
    except OSError as error:
        raise InputError(
            f"No Ray cluster answers at {address}: {error.strerror or error}. Check --address."
        ) from None


def answers(address: str) -> bool:
    try:
        check_address(address)
    except InputError:
        return False
    return True


@contextmanager
def ray_driver(module: str, address: str | None) -> Iterator[Driver]:
    """Start a module that calls `drive`. It ends with the block, even if it has had no work."""
    with short_scratch() as scratch, Path(scratch, _EARLY_LOG).open("ab") as log:
        variables = joining_environment(os.environ) if address else private_environment(os.environ, scratch)
        with start_child(
            module,
            {"is_private": not address},
            variables | {_SCRATCH: scratch},
            stdout=log,
            stderr=log,
            start_new_session=True,
            cwd=scratch,  # Ray puts the driver's folder on each worker's path, ahead of our packages
        ) as process:
            try:
                yield Driver(process, Path(scratch), address)
            finally:
                end_session(process.pid)


def drive(work: Callable[[dict[str, Any], bool], None], worker_modules: Sequence[str] = ()) -> NoReturn:
    """In the driver: connect to Ray, and call `work` with the arguments and whether it joined a cluster."""
    scratch = Path(os.environ[_SCRATCH])

    def clean_up() -> None:
        end_session(os.getpid())
        shutil.rmtree(scratch, ignore_errors=True)

    # Elsewhere, system libraries that torch has loaded do not survive a fork.
    if forks := receive_arguments(clean_up)["is_private"] and sys.platform == "linux":
        start_fork_server(scratch, worker_modules)
    order = _order(scratch)
    cluster, head, outcome = RayCluster(**order["cluster"]), "", {}
    try:
        head = _join(cluster.address) if cluster.address else _start_private(cluster, scratch, forks)
        work(order["arguments"], bool(cluster.address))
    except Exception as error:
        traceback.print_exc()
        is_ours = isinstance(error, TimbreworksError)
        outcome = {
            "message": str(error) if is_ours else f"Ray failed: {describe(error)}",
            "exit_code": getattr(error, "exit_code", 1),
            "is_lost": isinstance(error, ClusterLost)
            or bool(cluster.address and head and not is_ours and not answers(head)),
        }
    write_json(scratch / _OUTCOME, outcome)
    os._exit(0)  # the parent ends the cluster, and far sooner than Ray's own shutdown


def announce_success() -> None:
    """In the driver, ahead of its end, which may then come at any moment."""
    write_json(Path(os.environ[_SCRATCH], _OUTCOME), {})


def _order(scratch: Path) -> dict[str, Any]:
    while not (file := scratch / _ORDER).exists():
        time.sleep(_POLL_SECONDS)
    order = json.loads(file.read_text())
    file.unlink()  # a dataset's URL may hold a token
    os.environ.update(order["variables"])
    with Path(order["log"]).open("ab") as log:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(log.fileno(), stream.fileno())
    return order


def _start_private(cluster: RayCluster, scratch: Path, forks: bool) -> str:
    import ray

    if forks:
        os.environ[PRELOAD_VARIABLE] = " ".join(cluster.worker_modules)
        try:
            address = start_local_head(cluster.cpus, cluster.gpus, str(scratch), WORKER_SCRIPT)
        except (ImportError, TypeError, AttributeError) as error:
            logging.warning("Ray's internals have changed (%s), so it starts more slowly.", describe(error))
        else:
            return ray.init(address=address, log_to_driver=False).address_info["gcs_address"]
    return ray.init(
        address="local",
        include_dashboard=False,
        num_cpus=cluster.cpus,
        num_gpus=cluster.gpus,
        object_store_memory=OBJECT_STORE_BYTES,
        _temp_dir=str(scratch),
    ).address_info["gcs_address"]


def _join(address: str) -> str:
    """Returns the head's own address."""
    import ray

    try:
        ray.init(address=address)
    except Exception as error:  # Ray's errors have no common base
        # A launched job's address is of our own making, so the fault is the head's.
        raise (ClusterLost if EXPECTED_NODES in os.environ else InputError)(
            f"Cannot join the Ray cluster at {address} ({describe(error).splitlines()[0]}). Run this on one "
            "of its nodes, with its version of Ray and its RAY_AUTH_MODE and token."
        ) from None
    # Trials are shared out once, among the nodes that are there.
    wanted, deadline = int(os.environ.get(EXPECTED_NODES, 1)), time.monotonic() + _GATHER_SECONDS
    while (present := sum(node["Alive"] for node in ray.nodes())) < wanted:
        if time.monotonic() > deadline:
            raise TimbreworksError(
                f"Only {present} of the job's {wanted} nodes joined Ray. See the job's log."
            )
        time.sleep(0.2)
    return ray.get_runtime_context().gcs_address
