"""Keeping numba's cache of compiled code sound."""

import functools
import os
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

from timbreworks.files import cache_folder
from timbreworks.locks import locked
from timbreworks.progress import log


@contextmanager
def numba_guard() -> Iterator[None]:
    """For one process at a time to import numba, and to make the first call of what it compiles.

    Two processes that fill the cache together can corrupt it for good, and ranks and workers on a fresh
    install do just that. The cache also moves out of the install, which may be read-only.
    """
    folder = cache_folder("numba")
    os.environ.setdefault("NUMBA_CACHE_DIR", str(folder))
    with locked(folder / "compiling.lock"):
        yield


@functools.cache
def _announce_once(what: str) -> None:
    log.info("Compiling %s for this machine. It is kept for the next time.", what)


@contextmanager
def first_call(what: str) -> Iterator[None]:
    """The guard, for a call that may compile. It says so where it does, since that is a long silence."""
    with numba_guard():
        from numba.core import event

        class Notice(event.Listener):
            def on_start(self, started: event.Event) -> None:
                _announce_once(what)

            def on_end(self, ended: event.Event) -> None:
                pass

        with event.install_listener("numba:compile", Notice()):
            yield


@contextmanager
def guarded_librosa() -> Iterator[ModuleType]:
    """Use librosa through this only: it compiles with numba."""
    with first_call("librosa's kernels"):
        import librosa

        yield librosa
