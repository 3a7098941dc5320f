"""A Ray driver in a child process: on a private cluster that leaves nothing behind, or on the user's own.

Ray reads its environment once, on import, and its banners and signal handlers have no place in the caller's
process. The private cluster needs no set-up and speaks on loopback only.
"""

import json
import os
import shutil
import site
import socket
import subprocess
import tempfile
import time
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NoReturn
from urllib.parse import urlsplit

import psutil

from cluster.children import receive_order, start_child
from timbreworks.errors import InputError, TimbreworksError, describe, error_with_code
from timbreworks.files import write_json

_SCRATCH, _REAL_HOME = "TIMBREWORKS_RAY_SCRATCH", "TIMBREWORKS_REAL_HOME"
_LONGEST_TEMP_DIR = 24  # Ray's socket paths must fit in 107 bytes
_OBJECT_STORE_BYTES = 100_000_000  # trials pass files, not objects
_CONNECT_SECONDS = 10
_QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9",
    "TUNE_DISABLE_AUTO_INIT": "1",
}
_PRIVATE = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on Linux too, this keeps Ray on loopback
    "RAY_AUTH_MODE": "token",
    # Trials run in threads, whose own heaps glibc keeps giving back. That cost short trials an eighth.
    "MALLOC_ARENA_MAX": "1",
}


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
    module: str, order: Mapping[str, Any], cluster: RayCluster, log_file: Path
) -> Iterator[Driver]:
    """Run a module that calls `drive`, and end every process that it started with the block."""
    base = tempfile.gettempdir()
    scratch = tempfile.mkdtemp(prefix="tw-", dir=base if len(base.encode()) <= _LONGEST_TEMP_DIR else "/tmp")
    try:
        with (
            log_file.open("ab") as log,
            start_child(
                module,
                {"cluster": asdict(cluster), "order": order},
                _environment(cluster, scratch),
                stdout=log,
                stderr=log,
                start_new_session=True,
                cwd=scratch,  # Ray puts the driver's folder on each worker's path, ahead of our packages
            ) as process,
        ):
            try:
                yield Driver(process, Path(scratch), log_file)
            finally:
                _end_session(process.pid)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def drive(work: Callable[[dict[str, Any], bool], None]) -> NoReturn:
    """In the driver: connect to Ray, and call `work` with the order and whether the cluster is the user's."""
    scratch = Path(os.environ[_SCRATCH])

    def clear_up() -> None:
        _end_session(os.getpid())
        shutil.rmtree(scratch, ignore_errors=True)

    given, code = receive_order(clear_up), 0
    try:
        _connect(RayCluster(**given["cluster"]), scratch)
        work(given["order"], bool(given["cluster"]["address"]))
    except Exception as error:
        traceback.print_exc()
        message = str(error) if isinstance(error, TimbreworksError) else f"Ray failed: {describe(error)}"
        code = getattr(error, "exit_code", 1)
        write_json(scratch / "error.json", {"message": message, "exit_code": code})
    os._exit(code)  # the parent ends the cluster, and far sooner than Ray's own shutdown


def restore_home() -> None:
    """In a trial, which needs the user's own caches."""
    if _REAL_HOME in os.environ:
        os.environ["HOME"] = os.environ[_REAL_HOME]


def _environment(cluster: RayCluster, scratch: str) -> dict[str, str]:
    inherited = os.environ | _QUIET | {_SCRATCH: scratch}
    if path := os.environ.get("PYTHONPATH"):
        inherited["PYTHONPATH"] = os.pathsep.join(
            str(Path(part).absolute()) for part in path.split(os.pathsep)
        )
    if cluster.address:
        return inherited
    # With this file in its home, Ray does not ask cloud metadata addresses who they are.
    Path(scratch, "ray_bootstrap_config.yaml").write_text("{}\n")
    places = {"HOME": scratch, _REAL_HOME: str(Path.home()), "PYTHONUSERBASE": site.getuserbase()}
    own = {name: value for name, value in inherited.items() if not name.startswith("RAY_")}
    return own | _QUIET | _PRIVATE | places


def _connect(cluster: RayCluster, scratch: Path) -> None:
    import ray

    if not cluster.address:
        ray.init(
            address="local",
            include_dashboard=False,
            num_cpus=cluster.cpus,
            num_gpus=cluster.gpus,
            object_store_memory=_OBJECT_STORE_BYTES,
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


def _end_session(session: int) -> None:
    """Ray's processes leave their process group and can outlive their parents, but stay in the session."""
    while members := [process for process in psutil.process_iter() if _is_alive_in(process, session)]:
        for process in members:
            with suppress(psutil.Error):
                process.kill()
        time.sleep(0.02)


def _is_alive_in(process: psutil.Process, session: int) -> bool:
    try:
        return (
            process.pid != os.getpid() and os.getsid(process.pid) == session and process.status() != "zombie"
        )
    except (psutil.Error, OSError):
        return False
