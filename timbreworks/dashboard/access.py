"""Who may ask what. Another site must not reach the dashboard through the user's browser."""

import ipaddress
import secrets
import socket
from dataclasses import dataclass
from urllib.parse import urlsplit

from fastapi import Request

_OPEN_TO_LISTENERS = ("/listen/", "/static/")


@dataclass(frozen=True)
class Refusal:
    code: int
    message: str


@dataclass(frozen=True)
class Access:
    host: str = "127.0.0.1"  # as the user gave it
    token: str | None = None

    def refusal(self, request: Request) -> Refusal | None:
        host, origin = request.headers.get("host", ""), request.headers.get("origin")
        if not self._is_our_name(host):
            return Refusal(403, "The dashboard does not answer to this name. Start it with --host NAME.")
        # Browsers send an Origin with every POST, and with any request that another site's script makes.
        if (origin or request.method == "POST") and origin not in (f"http://{host}", f"https://{host}"):
            return Refusal(403, "This request came from another site. Use the dashboard's own pages.")
        if not self.token or request.scope["path"].startswith(_OPEN_TO_LISTENERS):
            return None
        given = request.query_params.get("token") or request.cookies.get(cookie_name(request), "")
        if not secrets.compare_digest(given.encode(), self.token.encode()):
            return Refusal(401, "This dashboard needs its token. Open the link that it printed at its start.")
        return None

    def _is_our_name(self, header: str) -> bool:
        """A stranger can point a name of theirs at this machine, though not an address."""
        try:
            name = urlsplit(f"//{header}").hostname or ""
        except ValueError:
            return False
        if is_loopback(name) or name == self.host.lower():
            return True
        machine = socket.gethostname().lower()
        is_ours = _address(name) is not None or name in (machine, machine.partition(".")[0])
        return is_ours and not is_loopback(self.host)


def cookie_name(request: Request) -> str:
    """Browsers share cookies between ports, and one machine may run several dashboards."""
    return f"timbreworks-{request.scope['server'][1]}"


def is_loopback(host: str) -> bool:
    address = _address(host)
    return address.is_loopback if address else host.lower() == "localhost"


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None
