"""A Ray driver in a child process: on a private cluster that leaves nothing behind, or on the user's own.

Ray reads its environment once, on import, and its banners and signal handlers have no place in the caller's
process. The private cluster needs no set-up and speaks on loopback only.
"""

import json
import os
import shutil
import socket
import subprocess
import time
import traceback
from collections.abc import Callable, Iterator, Mapping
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
from timbreworks.errors import InputError, TimbreworksError, describe, error_with_code
from timbreworks.files import write_json
from timbreworks.processes import receive_arguments, start_child

_SCRATCH = "TIMBREWORKS_RAY_SCRATCH"
_CONNECT_SECONDS, _GATHER_SECONDS = 10, 600


@dataclass(frozen=True)
class RayCluster:
    """The address of one to join, or else the size of a private one."""

    address: str | None = None
    cpus: int = 0
    gpus: int = 0


@dataclass(frozen=True)
class Driver:
    process: subprocess.Popen[bytes]
    scratch: Path
    log_file: Path

    def has_ended(self) -> bool:
        """Raises the driver's error, if it ended with one."""
        if self.process.poll() and (file := self.scratch / "error.json").exists():
            raise error_with_code(**json.loads(file.read_text()))
        if self.process.returncode:
            raise TimbreworksError(f"Ray's driver died. See {self.log_file}; the same command continues.")
        return self.process.returncode is not None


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


@contextmanager
def ray_driver(
    module: str, arguments: Mapping[str, Any], cluster: RayCluster, log_file: Path
) -> Iterator[Driver]:
    """Run a module that calls `drive`, and end every process that it started with the block."""
    with short_scratch() as scratch, log_file.open("ab") as log:
        variables = (
            joining_environment(os.environ) if cluster.address else private_environment(os.environ, scratch)
        )
        with start_child(
            module,
            {"cluster": asdict(cluster), "arguments": arguments},
            variables | {_SCRATCH: scratch},
            stdout=log,
            stderr=log,
            start_new_session=True,
            cwd=scratch,  # Ray puts the driver's folder on each worker's path, ahead of our packages
        ) as process:
            try:
                yield Driver(process, Path(scratch), log_file)
            finally:
                end_session(process.pid)


def drive(work: Callable[[dict[str, Any], bool], None]) -> NoReturn:
    """In the driver: connect to Ray, and call `work` with the arguments and whether it joined a cluster."""
    scratch = Path(os.environ[_SCRATCH])

    def clean_up() -> None:
        end_session(os.getpid())
        shutil.rmtree(scratch, ignore_errors=True)

    given, code = receive_arguments(clean_up), 0
    try:
        _connect(RayCluster(**given["cluster"]), scratch)
        work(given["arguments"], bool(given["cluster"]["address"]))
    except Exception as error:
        traceback.print_exc()
        message = str(error) if isinstance(error, TimbreworksError) else f"Ray failed: {describe(error)}"
        code = getattr(error, "exit_code", 1)
        write_json(scratch / "error.json", {"message": message, "exit_code": code})
    os._exit(code)  # the parent ends the cluster, and far sooner than Ray's own shutdown


def _connect(cluster: RayCluster, scratch: Path) -> None:
    import ray

    if not cluster.address:
        ray.init(
            address="local",
            include_dashboard=False,
            num_cpus=cluster.cpus,
            num_gpus=cluster.gpus,
            object_store_memory=OBJECT_STORE_BYTES,
            _temp_dir=str(scratch),
        )
        return
    try:
        ray.init(address=cluster.address)
    except Exception as error:  # Ray's errors have no common base
        raise InputError(
            f"Cannot join the Ray cluster at {cluster.address} ({describe(error).splitlines()[0]}). Run this "
            "on one of its nodes, with its version of Ray and its RAY_AUTH_MODE and token."
        ) from None
    # Trials are shared out once, among the nodes that are there.
    wanted, deadline = int(os.environ.get(EXPECTED_NODES, 1)), time.monotonic() + _GATHER_SECONDS
    while (present := sum(node["Alive"] for node in ray.nodes())) < wanted:
        if time.monotonic() > deadline:
            raise TimbreworksError(
                f"Only {present} of the job's {wanted} nodes joined Ray. See the job's log."
            )
        time.sleep(0.2)
