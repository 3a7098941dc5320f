"""Ray's processes: an environment that keeps them off the network, a scratch folder, and their shutdown."""

import os
import secrets
import shutil
import site
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

EXPECTED_NODES = "TIMBREWORKS_RAY_NODES"  # how many a launched job has, for its driver to wait for
_REAL_HOME = "TIMBREWORKS_REAL_HOME"
_MAX_TEMP_DIR = 24  # Ray's socket paths must fit in 107 bytes
OBJECT_STORE_BYTES = 100_000_000  # trials pass files, not objects
_QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9",
    "TUNE_DISABLE_AUTO_INIT": "1",
}
_PRIVATE = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on Linux too: Ray takes loopback, or the address given
    "RAY_AUTH_MODE": "token",
    "RAY_BACKEND_LOG_LEVEL": "warning",
    "RAY_LOGGER_LEVEL": "warning",
    "RAY_enable_worker_prestart": "0",  # Tune cannot use those workers
    "RAY_prestart_worker_first_driver": "0",
    "RAY_enable_metrics_collection": "0",  # for a dashboard that never runs
    # Trials run in threads, whose own heaps glibc keeps giving back. That cost short trials an eighth.
    "MALLOC_ARENA_MAX": "1",
}


@contextmanager
def short_scratch() -> Iterator[str]:
    base = tempfile.gettempdir()
    scratch = tempfile.mkdtemp(prefix="tw-", dir=base if len(base.encode()) <= _MAX_TEMP_DIR else "/tmp")
    try:
        yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def joining_environment(inherited: Mapping[str, str]) -> dict[str, str]:
    variables = {**inherited, **_QUIET}
    if path := inherited.get("PYTHONPATH"):
        variables["PYTHONPATH"] = os.pathsep.join(
            str(Path(part).absolute()) for part in path.split(os.pathsep)
        )
    return variables


def private_environment(inherited: Mapping[str, str], scratch: str) -> dict[str, str]:
    # With this file in its home, Ray does not ask cloud metadata addresses who they are.
    Path(scratch, "ray_bootstrap_config.yaml").write_text("{}\n")
    places = {"HOME": scratch, _REAL_HOME: str(Path.home()), "PYTHONUSERBASE": site.getuserbase()}
    own = {name: value for name, value in inherited.items() if not name.startswith("RAY_")}
    return joining_environment(own) | _PRIVATE | places | {"RAY_AUTH_TOKEN": secrets.token_hex(32)}


def restore_home() -> None:
    """In a trial, which needs the user's own caches."""
    if _REAL_HOME in os.environ:
        os.environ["HOME"] = os.environ[_REAL_HOME]


def end_session(session: int) -> None:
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
