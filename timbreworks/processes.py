"""Our own processes: children that get their arguments through a pipe and die with their parent."""

import atexit
import functools
import gc
import json
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Mapping
from typing import Any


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
def tune_garbage_collector() -> None:
    """Call it before the heavy imports.

    torch and Lightning leave a million lasting objects. Full collections go through them again and again
    while they load, and once more at exit, for a fifth of the start-up. Young cycles are collected as ever.
    """
    gc.set_threshold(*gc.get_threshold()[:2], 1000)
    atexit.register(gc.freeze)
