"""Reading and writing URLs on a network that fails: HTTP through requests, the rest through fsspec."""

import errno
import os
import random
import re
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import fsspec
import requests

from timbreworks.errors import InputError, TimbreworksError, describe
from timbreworks.progress import log
from timbreworks.runs.provenance import scrubbed, without_secrets

Result = TypeVar("Result")
FileSystem = Any  # fsspec has no type annotations
_RETRY_VARIABLE, _RETRY_SECONDS = "TIMBREWORKS_RETRY_SECONDS", 60.0
_FIRST_CONTACT_SECONDS = 2.0  # a host that has never answered is more likely mistyped than down
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.1, 15.0
_TIMEOUTS = (10, 30)  # to connect, and between two packets; a download may take any time
_HTTP_BLOCK_BYTES, _FSSPEC_BLOCK_BYTES = 1 << 20, 1 << 23
# Each file system brings its own exception classes, from libraries that may not be installed.
_TRANSIENT_CLASSES = re.compile("Connect|Timeout|Payload|Incomplete|ProtocolError|Streaming|Chunked|SSLError")
_TRANSIENT_ERRNOS = (errno.EBUSY, errno.EIO, 121)  # s3fs's 503, unknown codes, and EREMOTEIO for 500

_reached_hosts: set[str] = set()
_sessions = threading.local()


class Missing(InputError):
    """The server says that there is no such file."""


def is_url(location: str) -> bool:
    return "://" in location


def is_http(url: str) -> bool:
    return url.lower().startswith(("http://", "https://"))


def join(url: str, name: str) -> str:
    address, mark, query = url.partition("?")
    return f"{address.rstrip('/')}/{name}{mark}{query}"


def download(url: str, start: int = 0, stop: int | None = None) -> Iterator[bytes]:
    """The file's bytes, or a range of them. After a failure it continues from the last byte received."""
    backoff = _Backoff(url, "read")
    read = _HttpFile(url).blocks if is_http(url) else lambda *span: _fsspec_blocks(url, *span)
    while stop is None or start < stop:
        try:
            for block in read(start, stop):
                start += len(block)
                backoff.succeeded()
                yield block
            return
        except Exception as error:
            backoff.wait_or_raise(error)


def supports_ranges(url: str) -> bool:
    """Object stores do. Plain web servers may send the whole file, whatever is asked for."""
    return not is_http(url) or retried(
        url, "read", lambda: _response_headers(url, Range="bytes=0-0")[0] == 206
    )


def version_of(url: str) -> str:
    """Changes when the file does."""
    if is_http(url):  # GET, since a signed URL is good for one method only
        headers = retried(url, "read", lambda: _response_headers(url)[1])
        return str([headers.get(name) for name in ("Content-Length", "ETag", "Last-Modified")])
    return version_in(with_file_system(url, "read", lambda system, path: system.info(path)))


def version_in(info: dict[str, Any]) -> str:
    return str([info.get(name) for name in ("size", "mtime", "ETag", "LastModified", "updated")])


def with_file_system(url: str, verb: str, action: Callable[[FileSystem, str], Result]) -> Result:
    """Call `action` with the URL's fsspec file system and its path there."""
    return retried(url, verb, lambda: action(*_file_system(url)))


def retried(url: str, verb: str, action: Callable[[], Result]) -> Result:
    backoff = _Backoff(url, verb)
    while True:
        try:
            result = action()
        except Exception as error:
            backoff.wait_or_raise(error)
        else:
            backoff.succeeded()
            return result


class _Backoff:
    """Exponential back-off with jitter, and the error for whatever is not worth another try."""

    def __init__(self, url: str, verb: str) -> None:
        self._name, self._verb = without_secrets(url), verb
        self._host = "/".join(self._name.split("/")[:3])
        self._failures, self._failing_since = 0, 0.0

    def succeeded(self) -> None:
        self._failures = 0
        _reached_hosts.add(self._host)

    def wait_or_raise(self, error: Exception) -> None:
        if isinstance(error, TimbreworksError):
            raise error
        response = error.response if isinstance(error, requests.HTTPError) else None
        status = None if response is None else response.status_code
        cause = " ".join(_without_queries(scrubbed(describe(error))).split())
        problem = f"Cannot {self._verb} {self._name} ({f'HTTP {status}' if status else cause})"
        if status in (404, 410) or isinstance(error, FileNotFoundError | NotADirectoryError):
            raise Missing(f"{problem}: it does not exist. Check the address.") from None
        if status in (401, 403, 407) or isinstance(error, PermissionError) or "Credentials" in cause:
            raise InputError(f"{problem}: access is denied. Check your credentials, or the token.") from None
        if isinstance(error, ImportError):
            raise InputError(f"{problem}. Install it; for S3, `pip install s3fs`.") from None
        if not (status in (408, 429) or (status or 0) >= 500 or _is_transient(error)):
            raise InputError(f"{problem}. Check the address and your access to it.") from None

        self._failing_since = self._failing_since if self._failures else time.monotonic()
        self._failures += 1
        waited, patience = time.monotonic() - self._failing_since, _retry_seconds()
        never_answered = self._host not in _reached_hosts and re.search(
            "refused|resolve|not known|unreachable|not connect|connect timeout", cause, re.IGNORECASE
        )
        if never_answered and waited >= min(patience, _FIRST_CONTACT_SECONDS):
            raise InputError(f"{problem}. Check the address, and any proxy variables.") from None
        if waited >= patience:
            raise TimbreworksError(
                f"{problem}, after {self._failures} tries. Give the same command again to continue, or raise "
                f"{_RETRY_VARIABLE}."
            ) from None
        if self._failures == 3:
            log.warning("%s. Trying again for up to %g s.", problem, patience)
        pause = min(_FIRST_PAUSE_SECONDS * 2 ** min(self._failures, 20), _LONGEST_PAUSE_SECONDS)
        asked = "" if response is None else response.headers.get("Retry-After", "")
        pause = max(pause * random.SystemRandom().uniform(0.5, 1), int(asked) if asked.isdecimal() else 0)
        time.sleep(min(pause, patience - waited))


def _without_queries(text: str) -> str:
    """urllib3 quotes a URL without its scheme."""
    return re.sub(r"\?\S+", "", text)


def _retry_seconds() -> float:
    text = os.environ.get(_RETRY_VARIABLE) or str(_RETRY_SECONDS)
    if not re.fullmatch(r"\d+\.?\d*", text):
        raise InputError(f"{_RETRY_VARIABLE} is '{text}'. Set it to a number of seconds.")
    return float(text)


def _is_transient(error: Exception) -> bool:
    if isinstance(error, requests.HTTPError) or "CERTIFICATE_VERIFY_FAILED" in str(error):
        return False
    is_broken_link = any(_TRANSIENT_CLASSES.search(kind.__name__) for kind in type(error).__mro__)
    return is_broken_link or getattr(error, "errno", None) in _TRANSIENT_ERRNOS


class _HttpFile:
    def __init__(self, url: str) -> None:
        self._url, self._version = url, None

    def blocks(self, start: int, stop: int | None) -> Iterator[bytes]:
        asked = {"Range": f"bytes={start}-{'' if stop is None else stop - 1}"} if start or stop else {}
        with _get(self._url, **asked) as response:
            if response.status_code == 416:  # the file ends before `start`
                return
            self._check_unchanged(response.headers.get("ETag") or response.headers.get("Last-Modified"))
            position = start if response.status_code == 206 else 0
            while block := response.raw.read1(_HTTP_BLOCK_BYTES):
                if wanted := block[max(start - position, 0) : None if stop is None else stop - position]:
                    yield wanted
                position += len(block)
                if stop is not None and position > stop:
                    return
            if position < (stop or 0) and "Content-Length" not in response.headers:
                raise ConnectionError("the server closed the connection early")

    def _check_unchanged(self, version: Any) -> None:
        if self._version not in (None, version):
            raise TimbreworksError(f"{without_secrets(self._url)} changed while it was read. Try again.")
        self._version = version


def _response_headers(url: str, **headers: str) -> tuple[int, Any]:
    with _get(url, **headers) as response:
        return response.status_code, response.headers


def _get(url: str, **headers: str) -> requests.Response:
    """requests takes proxies, certificates and .netrc from the environment."""
    if getattr(_sessions, "process", None) != os.getpid():  # a forked worker must not share connections
        _sessions.process, _sessions.session = os.getpid(), requests.Session()
        configured = fsspec.config.conf.get(url.partition(":")[0]) or fsspec.config.conf.get("http", {})
        for options in (configured.get("client_kwargs", {}), configured):
            _sessions.session.headers.update(options.get("headers", {}))
    headers["Accept-Encoding"] = "identity"  # ranges count the stored bytes
    response = _sessions.session.get(url, headers=headers, stream=True, timeout=_TIMEOUTS)
    if response.status_code >= 400 and response.status_code != 416:
        response.close()
        response.raise_for_status()
    return response


def _file_system(url: str) -> tuple[FileSystem, str]:
    options = {"client_kwargs": {"trust_env": True}} if is_http(url) else {}
    system, path = fsspec.url_to_fs(url, **options)
    system.invalidate_cache()  # other processes and nodes write there too
    return system, path


def _fsspec_blocks(url: str, start: int, stop: int | None) -> Iterator[bytes]:
    system, path = _file_system(url)
    stop = system.size(path) if stop is None else stop
    for first in range(start, stop, _FSSPEC_BLOCK_BYTES):
        yield system.cat_file(path, start=first, end=min(first + _FSSPEC_BLOCK_BYTES, stop))
