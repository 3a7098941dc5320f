"""What Ray runs to start a worker: see `fork_server`. It imports nothing of ours, so as to start at once."""

import json
import os
import socket
import sys

SOCKET_VARIABLE = "TIMBREWORKS_RAY_FORK_SERVER"

if __name__ == "__main__":
    with socket.socket(socket.AF_UNIX) as server:
        server.connect(os.environ[SOCKET_VARIABLE])
        socket.send_fds(server, [b"\0"], [sys.stderr.fileno()])
        server.sendall(json.dumps([sys.argv, dict(os.environ)]).encode() + b"\n")
        server.recv(1)  # which returns when the worker ends
