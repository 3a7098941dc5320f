"""Listening on a port."""

import os
import re
import secrets
import socket

import uvicorn

from timbreworks.dashboard.access import Access, is_loopback
from timbreworks.dashboard.app import build_app
from timbreworks.dashboard.catalogue import Catalogue
from timbreworks.dashboard.listening.storage import ListeningTests
from timbreworks.errors import InputError

TOKEN_VARIABLE = "TIMBREWORKS_DASHBOARD_TOKEN"


class Server:
    """It holds the port from the start, so its link works as soon as it is known."""

    def __init__(self, catalogue: Catalogue, tests: ListeningTests, host: str, port: int) -> None:
        self.access = access_for(host)
        self._socket = _listen(host, port)
        name = socket.gethostname() if host in ("0.0.0.0", "::") else f"[{host}]" if ":" in host else host
        query = f"?token={self.access.token}" if self.access.token else ""
        self.url = f"http://{name}:{self._socket.getsockname()[1]}/{query}"
        # An access log would hold the token, and listeners' links.
        config = uvicorn.Config(
            build_app(catalogue, tests, self.access),
            log_level="warning",
            access_log=False,
            lifespan="off",
            ws="none",
            proxy_headers=False,
            timeout_graceful_shutdown=1,
        )
        self._server = uvicorn.Server(config)

    def run(self) -> None:
        """Until a signal, or `stop` from another thread."""
        self._server.run([self._socket])

    def stop(self) -> None:
        self._server.should_exit = True


def access_for(host: str) -> Access:
    if (token := os.environ.get(TOKEN_VARIABLE)) and not re.fullmatch(r"[\w-]{16,}", token, re.ASCII):
        raise InputError(
            f"{TOKEN_VARIABLE} must be at least 16 letters, digits or hyphens. Set a longer one."
        )
    return Access(host, token or (None if is_loopback(host) else secrets.token_urlsafe(24)))


def _listen(host: str, port: int) -> socket.socket:
    if not host or not 0 <= port < 2**16:
        raise InputError("Give --host a name or an address, and --port a number from 0 to 65535.")
    try:
        listener = socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET
        )
    except (OSError, TypeError) as error:
        cause = str(getattr(error, "strerror", error)).partition(" (while")[0]
        raise InputError(
            f"Cannot listen on {host}, port {port}: {cause}. Choose another --host or --port."
        ) from None
    # Connections inherit this. Without it, each short answer waits 40 ms for an acknowledgement.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
