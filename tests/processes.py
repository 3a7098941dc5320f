"""Running the real command in a process of its own."""

import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress

import psutil


def command_line(*arguments):
    return [sys.executable, "-P", "-m", "timbreworks_cli", *map(str, arguments)]


@contextmanager
def started(*arguments, **options):
    """The command, in a process group of its own as under a shell, and gone when the block ends."""
    options = {
        "stdout": subprocess.PIPE,
        "stderr": subprocess.PIPE,
        "text": True,
        "process_group": 0,
    } | options
    with subprocess.Popen(command_line(*arguments), **options) as process:
        try:
            yield process
        finally:
            kill_with_descendants(process)


def descendants(process):
    try:
        return psutil.Process(process.pid).children(recursive=True)
    except psutil.Error:
        return []


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def wait_until(condition, process=None, seconds=200, pause=0.02):
    deadline = time.monotonic() + seconds
    while not condition():
        assert process is None or process.poll() is None, process.communicate()
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(pause)


def free_ports(count):
    with ExitStack() as held:
        servers = [held.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [server.getsockname()[1] for server in servers]


@contextmanager
def daemon(words, log, **options):
    with log.open("w") as file, subprocess.Popen(words, stdout=file, stderr=file, **options) as process:
        try:
            yield process
        finally:
            kill_with_descendants(process)


def kill_with_descendants(process):
    for member in descendants(process):
        with suppress(psutil.Error):
            member.kill()
    process.kill()
