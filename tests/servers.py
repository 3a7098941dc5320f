"""A web server that can misbehave, and a real S3 server. Both listen on loopback."""

import http.client
import http.server
import os
import re
import shutil
import socket
import struct
import threading
import time
from contextlib import closing, contextmanager, suppress
from urllib.parse import unquote, urlsplit

import pytest

from tests.processes import daemon, free_ports, wait_until


class FileServer(http.server.ThreadingHTTPServer):
    """`faults` are used up one for each request: a status, "reset", "cut", or None for a good answer."""

    request_queue_size = 128

    def __init__(self, folder, ranges, latency_seconds):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.folder, self.ranges, self.faults = folder, ranges, iter(())
        self.latency_seconds = latency_seconds
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.requests = []  # the target, the first byte, and the bytes sent

    def shard_bytes(self, mark=""):
        return sum(sent for target, _, sent in self.requests if ".tar" in target and mark in target)

    def handle_error(self, request, address):
        pass  # clients hang up once they have what they need


class _Handler(http.server.BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def do_GET(self):
        time.sleep(self.server.latency_seconds)
        path, fault = (
            self.server.folder / unquote(urlsplit(self.path).path)[1:],
            next(self.server.faults, None),
        )
        if fault == "reset":
            self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            self.close_connection = True
            return self.connection.close()
        if isinstance(fault, int) or not path.is_file():
            return self.send_error(fault if isinstance(fault, int) else 404)
        size = path.stat().st_size
        asked = (
            re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", "")) if self.server.ranges else None
        )
        first, last = (int(asked[1]), min(int(asked[2] or size), size - 1)) if asked else (0, size - 1)
        with path.open("rb") as file:
            body = os.pread(file.fileno(), last + 1 - first, first)
        self.send_response(206 if asked else 200)
        self.send_header("Content-Length", str(len(body)))
        if asked:
            self.send_header("Content-Range", f"bytes {first}-{last}/{size}")
        self.end_headers()
        if fault == "cut":
            body, self.close_connection = body[: len(body) // 3], True
        if self.headers.get("Range") != "bytes=0-0":
            self.server.requests.append((self.path, first, len(body)))
        self.wfile.write(body)

    def log_message(self, *arguments):
        pass


def bytes_in(folder):
    sizes = {}
    for entry in os.scandir(folder) if folder.exists() else []:
        with suppress(FileNotFoundError):
            sizes[entry.inode()] = entry.stat().st_size
    return sum(sizes.values())


@contextmanager
def serving(folder, ranges=True, latency_seconds=0):
    with FileServer(folder, ranges, latency_seconds) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


@contextmanager
def s3_server(folder):
    """MinIO with the bucket `sounds`. Gives the variables of a client that asks nobody else for anything."""
    if not shutil.which("minio"):
        pytest.skip("needs minio")
    (port,), user, password = free_ports(1), "timbreworks", "only-for-tests"
    (folder / "data/sounds").mkdir(parents=True)
    quiet = dict.fromkeys(("MINIO_UPDATE", "MINIO_BROWSER", "MINIO_CALLHOME_ENABLE"), "off")
    own = {
        "PATH": os.environ["PATH"],
        "HOME": str(folder),
        "MINIO_ROOT_USER": user,
        "MINIO_ROOT_PASSWORD": password,
    }

    def is_ready():
        with (
            suppress(OSError),
            closing(http.client.HTTPConnection("127.0.0.1", port, timeout=5)) as connection,
        ):
            connection.request("GET", "/minio/health/cluster")
            return connection.getresponse().status == 200

    words = ["minio", "server", "--quiet", "--address", f"127.0.0.1:{port}", folder / "data"]
    with daemon(words, folder / "minio.log", env=own | quiet) as process:
        wait_until(is_ready, process, seconds=60, pause=0.1)
        yield {
            "AWS_ACCESS_KEY_ID": user,
            "AWS_SECRET_ACCESS_KEY": password,
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
        }
