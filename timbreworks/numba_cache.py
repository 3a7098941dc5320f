"""Keeping numba's cache of compiled code sound."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from filelock import FileLock

from timbreworks.files import cache_folder


@contextmanager
def numba_guard() -> Iterator[None]:
    """For one process at a time to import numba, and to make the first call of what it compiles.

    Two processes that fill the cache together can corrupt it for good, and ranks and workers on a fresh
    install do just that. The cache also moves out of the install, which may be read-only.
    """
    folder = cache_folder("numba")
    os.environ.setdefault("NUMBA_CACHE_DIR", str(folder))
    with FileLock(folder / "compiling.lock"):
        yield
