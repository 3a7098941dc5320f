"""Our own processes: children that get their arguments through a pipe and die with their parent."""

import atexit
import functools
import gc
import importlib
import importlib.util
import json
import logging
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

_TORCHMETRICS_SUBMODULES = {"Metric": "metric", "MetricCollection": "collections", "__version__": "__about__"}


def start_child(
    module: str, arguments: Mapping[str, Any], environment: Mapping[str, str], **options: Any
) -> subprocess.Popen[bytes]:
    """The arguments stay out of the process list, where a URL's token would show."""
    # -P: a folder of the user's named `cluster` or `datamodules` must not stand in for ours.
    command = [sys.executable, "-P", "-m", module]
    child = subprocess.Popen(command, env=environment, stdin=subprocess.PIPE, bufsize=0, **options)
    if child.stdin:
        child.stdin.write(json.dumps(arguments).encode() + b"\n")
    return child


def receive_arguments(before_exit: Callable[[], None] = lambda: None) -> dict[str, Any]:
    """In the child. The parent holds the run's lock, so nothing may go on writing once it has gone."""
    arguments = json.loads(sys.stdin.buffer.readline())

    def wait_for_the_pipe_to_close() -> None:
        os.read(sys.stdin.fileno(), 1)
        before_exit()
        os._exit(1)

    threading.Thread(target=wait_for_the_pipe_to_close, daemon=True).start()
    return arguments


@functools.cache
def speed_up_start() -> None:
    """For a process of our own, before its heavy imports."""
    # torch and Lightning leave a million lasting objects. Full collections go through them again and again
    # while they load, and once more at exit, for a fifth of the start-up. Young cycles are collected as ever.
    gc.set_threshold(*gc.get_threshold()[:2], 1000)
    atexit.register(gc.freeze)
    _defer_torchmetrics()


def _defer_torchmetrics() -> None:
    """Lightning imports it for two base classes, and its `__init__` loads every metric, with scipy.signal and
    transformers. So that runs only once something else is asked of the package, as a user's task may do."""
    spec = None if "torchmetrics" in sys.modules else importlib.util.find_spec("torchmetrics")
    if not spec or not spec.loader:
        return
    package, initialise = importlib.util.module_from_spec(spec), spec.loader.exec_module

    def attribute(name: str) -> Any:
        if submodule := _TORCHMETRICS_SUBMODULES.get(name):
            with suppress(ImportError, AttributeError):  # another version may keep it elsewhere
                importlib.import_module("torchmetrics.utilities")  # first: it and `metric` import each other
                return getattr(importlib.import_module(f"torchmetrics.{submodule}"), name)
        elif name.startswith("__") and name != "__all__":  # libraries probe every module for such names
            raise AttributeError(f"module 'torchmetrics' has no attribute '{name}'")
        del vars(package)["__getattr__"]
        initialise(package)
        return getattr(package, name)

    vars(package).update(__getattr__=attribute, _logger=logging.getLogger("torchmetrics"))
    sys.modules["torchmetrics"] = package
