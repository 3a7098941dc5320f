"""A private Ray cluster that needs no set-up, speaks on loopback only and leaves nothing behind.

It lives in a child process. Ray reads its environment once, on import, and its banners and signal handlers
have no place in the caller's process.
"""

import os
import shutil
import site
import subprocess
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from cluster.children import receive_order, start_child

_SCRATCH, _REAL_HOME = "TIMBREWORKS_RAY_SCRATCH", "TIMBREWORKS_REAL_HOME"
_LONGEST_TEMP_DIR = 24  # Ray's socket paths must fit in 107 bytes
_OBJECT_STORE_BYTES = 100_000_000  # trials pass files, not objects
_QUIET_AND_LOCAL = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on Linux too, this keeps Ray on loopback
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9",
    "RAY_AUTH_MODE": "token",
    "TUNE_DISABLE_AUTO_INIT": "1",
}


@contextmanager
def ray_driver(module: str, order: Mapping[str, Any], log_file: Path) -> Iterator[subprocess.Popen[bytes]]:
    """Run a module that calls `start_ray`, and end every process of its cluster with the block."""
    base = tempfile.gettempdir()
    scratch = tempfile.mkdtemp(prefix="tw-", dir=base if len(base.encode()) <= _LONGEST_TEMP_DIR else "/tmp")
    # With this file in its home, Ray does not ask cloud metadata addresses who they are.
    Path(scratch, "ray_bootstrap_config.yaml").write_text("{}\n")
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("RAY_")}
    places = {
        "HOME": scratch,
        _SCRATCH: scratch,
        _REAL_HOME: str(Path.home()),
        "PYTHONUSERBASE": site.getuserbase(),
    }
    try:
        with log_file.open("ab") as log:
            environment = inherited | _QUIET_AND_LOCAL | places
            with start_child(
                module, order, environment, stdout=log, stderr=log, start_new_session=True
            ) as driver:
                try:
                    yield driver
                finally:
                    _end_cluster(driver.pid)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def start_ray() -> dict[str, Any]:
    """In the driver: start the cluster, and return the order that `ray_driver` was given."""
    scratch = os.environ[_SCRATCH]

    def clear_up() -> None:
        _end_cluster(os.getpid())
        shutil.rmtree(scratch, ignore_errors=True)

    order = receive_order(clear_up)
    import ray

    ray.init(
        address="local",
        include_dashboard=False,
        num_cpus=order["cpus"],
        num_gpus=order["gpus"],
        object_store_memory=_OBJECT_STORE_BYTES,
        _temp_dir=scratch,
    )
    return order


def scratch_folder() -> Path:
    return Path(os.environ[_SCRATCH])


def restore_home() -> None:
    """In a trial, which needs the user's own caches."""
    os.environ["HOME"] = os.environ[_REAL_HOME]


def _end_cluster(session: int) -> None:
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
