"""A shared file system whose locks stay on one node."""

import shutil
import subprocess
from contextlib import contextmanager

import pytest

from tests.processes import daemon, wait_until


@contextmanager
def as_a_node_sees(folder, mount):
    """The kernel keeps the locks of each FUSE mount to itself, as a node does under NFS's `nolock`."""
    if not shutil.which("bindfs"):
        pytest.skip("bindfs is not installed")
    mount.mkdir()
    log = mount.with_suffix(".log")
    options = "entry_timeout=0,attr_timeout=0"
    with daemon(["bindfs", "-f", "--no-allow-other", "-o", options, folder, mount], log) as bindfs:
        wait_until(lambda: mount.is_mount() or bindfs.poll() is not None)
        if bindfs.poll() is not None:
            pytest.skip(f"FUSE cannot be mounted here: {log.read_text()}")
        try:
            yield mount
        finally:
            subprocess.run(["fusermount", "-u", "-z", mount], check=True)
