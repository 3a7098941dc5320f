"""Ray's workers as forks of one process that has done their imports, which take each four seconds.

Ray runs `fork_client.py` in place of a worker. That passes its arguments and environment to the server, and
lives as long as the fork does. Ray 2.61 describes a fork server (`preload_modules`), but ships none.
"""

import gc
import importlib
import json
import os
import select
import signal
import socket
import sys
import threading
import traceback
from collections.abc import Iterable
from pathlib import Path
from typing import NoReturn

from cluster.ray import fork_client
from cluster.ray.internals import run_worker

WORKER_SCRIPT = fork_client.__file__
PRELOAD_VARIABLE = "TIMBREWORKS_RAY_PRELOAD"  # further modules, which are known only once the server runs


def start_fork_server(scratch: Path, modules: Iterable[str]) -> None:
    """Call it before Ray starts its threads. `scratch` must be the user's alone: any client's code is run."""
    os.environ[fork_client.SOCKET_VARIABLE] = address = str(scratch / "workers.sock")
    with socket.socket(socket.AF_UNIX) as server:
        server.bind(address)
        server.listen(socket.SOMAXCONN)
        if os.fork() == 0:
            try:
                _serve(server, modules)
            except Exception:
                traceback.print_exc()
            os._exit(1)


def _serve(server: socket.socket, modules: Iterable[str]) -> None:
    """Until the command's pipe closes."""
    _import(modules)
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # so that no fork has to be waited for
    while sys.stdin not in select.select([sys.stdin, server], [], [])[0]:
        with server.accept()[0] as client:
            output = socket.recv_fds(client, 1, 1)[1]
            if line := client.makefile("rb").readline():
                arguments, environment = json.loads(line)
                _import(environment.get(PRELOAD_VARIABLE, "").split())
                if os.fork() == 0:
                    server.close()
                    _become_worker(client, arguments, environment, output[0])
            for descriptor in output:
                os.close(descriptor)


def _import(modules: Iterable[str]) -> None:
    for module in modules:
        importlib.import_module(module)
    gc.freeze()  # a collection in a fork would copy every page that it looked at


def _become_worker(
    client: socket.socket, arguments: list[str], environment: dict[str, str], output: int
) -> NoReturn:
    def end_with_the_client() -> None:
        client.recv(1)
        os._exit(1)

    try:
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        os.setpgid(0, 0)  # by which Ray ends what a worker leaves behind
        for stream in (sys.stdout, sys.stderr):
            os.dup2(output, stream.fileno())
        os.environ.update(environment)
        sys.argv = arguments
        threading.Thread(target=end_with_the_client, daemon=True).start()
        run_worker()
    except Exception:
        traceback.print_exc()
    finally:
        os._exit(1)
