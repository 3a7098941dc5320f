"""Child processes that take their orders through a pipe, and die with their parent."""

import json
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Mapping
from typing import Any


def start_child(
    module: str, order: Mapping[str, Any], environment: Mapping[str, str], **options: Any
) -> subprocess.Popen[bytes]:
    """The order stays out of the process list, where a URL's token would show."""
    # -P: a folder of the user's named `cluster` or `datamodules` must not stand in for ours.
    command = [sys.executable, "-P", "-m", module]
    child = subprocess.Popen(command, env=environment, stdin=subprocess.PIPE, bufsize=0, **options)
    if child.stdin:
        child.stdin.write(json.dumps(order).encode() + b"\n")
    return child


def receive_order(before_dying: Callable[[], None] = lambda: None) -> dict[str, Any]:
    """In the child. The parent holds the run's lock, so nothing may go on writing once it has gone."""
    order = json.loads(sys.stdin.buffer.readline())

    def wait_for_the_pipe_to_close() -> None:
        os.read(sys.stdin.fileno(), 1)
        before_dying()
        os._exit(1)

    threading.Thread(target=wait_for_the_pipe_to_close, daemon=True).start()
    return order
