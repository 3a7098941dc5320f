"""File locks that also hold on a shared file system.

`flock` dies with its owner, and is enough on a local disk. A shared file system may refuse it, or keep it to
one node, which no single node can find out. So there the owner also holds a lease: a file that it renews.
"""

import errno
import fcntl
import os
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
from filelock import FileLock, LeaseCompromise, SoftFileLease, Timeout

from timbreworks.errors import InputError
from timbreworks.progress import log

LEASE_SECONDS, _RENEWAL_SECONDS = 30.0, 1.0
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL, 524)  # the last is NFS's ENOTSUPP
_LOCAL_TYPES = {"apfs", "btrfs", "ext2", "ext3", "ext4", "f2fs", "hfs", "overlay", "tmpfs", "xfs", "zfs"}
_ONE_NODE_OPTIONS = {"nolock", "local_lock=all", "local_lock=flock", "localflock"}  # NFS's and Lustre's


class Locked(InputError):
    def __init__(self, folder: Path) -> None:
        super().__init__(
            f"{folder} is locked: another process is writing there. Wait for it, or choose another folder."
        )


@contextmanager
def locked(file: Path, seconds: float = float("inf")) -> Iterator[bool]:
    """Wait up to `seconds` for an owner that is alive, and then raise `Locked`.

    Gives False where flock has been found not to hold across machines.
    """
    deadline = time.monotonic() + seconds
    with ExitStack() as held:
        try:
            lock = FileLock(file, timeout=-1 if seconds == float("inf") else seconds, fallback_to_soft=False)
            held.enter_context(lock)
        except Timeout:
            raise Locked(file.parent) from None
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
        has_flock = lock.is_locked and _is_flocked(file)  # some mounts grant it to all who ask
        file_system, options = _mount_of(file.parent)
        if not has_flock or file_system not in _LOCAL_TYPES or lease_file(file).exists():
            held.callback(_acquire_lease(lease_file(file), deadline).release)
        yield has_flock and _ONE_NODE_OPTIONS.isdisjoint(options)


def is_locked(file: Path) -> bool:
    """Needs no right to write. An owner that starts just now waits out this look."""
    return _is_flocked(file) or _is_live(lease_file(file))


def lease_file(lock_file: Path) -> Path:
    return lock_file.with_name(lock_file.name + ".lease")


def _is_flocked(file: Path) -> bool:
    try:
        with file.open("rb") as opened:
            fcntl.flock(opened, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def _mount_of(folder: Path) -> tuple[str, set[str]]:
    """The type and the options of its file system. Of two mounts at one place, the later hides the other."""
    path = folder.resolve()
    above = [mount for mount in psutil.disk_partitions(all=True) if path.is_relative_to(mount.mountpoint)]
    mount = max(reversed(above), key=lambda mount: len(mount.mountpoint), default=None)
    return (mount.fstype, set(mount.opts.split(","))) if mount else ("", set())


def _acquire_lease(file: Path, deadline: float) -> SoftFileLease:
    """A renewal shows that the owner is alive. Without one it is taken over, whatever the clocks say."""
    lease = SoftFileLease(
        file,
        lease_duration=LEASE_SECONDS,
        heartbeat_interval=_RENEWAL_SECONDS,
        on_compromise=_exit_if_taken_over,
        thread_local=False,
    )
    first_seen, began, has_told = _renewed_at(file), time.monotonic(), False
    while True:
        with suppress(Timeout):
            lease.acquire(timeout=_RENEWAL_SECONDS / 4)
            return lease
        if _renewed_at(file) not in (first_seen, None):
            if time.monotonic() > deadline:
                raise Locked(file.parent)
        elif not has_told and time.monotonic() - began > 3 * _RENEWAL_SECONDS:
            log.info("Waiting %g s for the lease of the last writer in %s.", LEASE_SECONDS, file.parent)
            has_told = True


def _exit_if_taken_over(loss: LeaseCompromise) -> None:
    """After a long freeze, as of a suspended job. Even saving would now write over the new owner's files."""
    with suppress(OSError):
        if not Path(loss.lock_file).exists() or loss.token not in Path(loss.lock_file).read_text():
            log.error("%s is no longer this process's. Ending without saving.", loss.lock_file)
            os._exit(1)
    log.warning("%s could not be renewed (%s). Start no second writer there.", loss.lock_file, loss.error)


def _renewed_at(file: Path) -> float | None:
    try:
        with file.open("rb") as opened:  # which makes NFS ask its server, as a bare stat does not
            return os.fstat(opened.fileno()).st_mtime
    except OSError:
        return None


def _is_live(file: Path) -> bool:
    if (renewed := _renewed_at(file)) is None or time.time() - renewed > LEASE_SECONDS:
        return False
    owner = SoftFileLease(file).owner
    is_here = owner and owner.hostname.partition("?")[0] == socket.gethostname()
    return not (owner and is_here) or psutil.pid_exists(owner.pid)
