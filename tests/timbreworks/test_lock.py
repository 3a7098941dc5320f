"""The lock where the file system has none. The tests on Slurm have one whose locks stay on one node."""

import errno
import fcntl
import os
import re
import subprocess
import sys
import time
from types import SimpleNamespace

import psutil
import pytest

from timbreworks import locks
from timbreworks.errors import InputError
from timbreworks.runs import lock
from timbreworks.runs.lock import check_ours_or_empty, has_writer, sole_writer

_OWNER = """
import fcntl, pathlib, sys
from timbreworks import locks
from timbreworks.runs import lock
fcntl.flock, locks._RENEWAL_SECONDS, locks.LEASE_SECONDS = lambda *_: None, 0.05, float(sys.argv[2])
with lock.sole_writer(pathlib.Path(sys.argv[1])):
    print(flush=True)
    input()
"""


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(lock, "_WAIT_SECONDS", 0.01)
    monkeypatch.setattr(locks, "_RENEWAL_SECONDS", 0.05)


def owner_of(folder):
    words = [sys.executable, "-c", _OWNER, folder, str(locks.LEASE_SECONDS)]
    owner = subprocess.Popen(words, stdin=-1, stdout=-1, stderr=-1, text=True)
    assert owner.stdout.readline()
    return owner


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, None])
def test_a_lock_that_is_refused_or_granted_to_all_is_detected(code, tmp_path, monkeypatch, caplog):
    def flock(*arguments):
        if code:
            raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", flock)
    with sole_writer(tmp_path):
        assert has_writer(tmp_path) and "has no file locks" in caplog.text
        check_ours_or_empty(tmp_path)
        with pytest.raises(InputError, match="locked"), sole_writer(tmp_path):
            pass
    assert not has_writer(tmp_path)


def test_a_working_lock_gives_a_warning_only_under_a_one_node_mount_option(tmp_path, caplog, monkeypatch):
    with sole_writer(tmp_path):
        assert has_writer(tmp_path) and not caplog.text
    mount = SimpleNamespace(mountpoint=str(tmp_path), fstype="nfs", opts="rw,nolock")
    monkeypatch.setattr(psutil, "disk_partitions", lambda all: [mount])
    with sole_writer(tmp_path):
        assert "has no file locks" in caplog.text and (tmp_path / ".lock.lease").exists()


def test_a_lease_ends_with_its_owner_on_this_machine_and_runs_out_for_another(tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "LEASE_SECONDS", 3600.0)
    with owner_of(tmp_path) as owner:
        with pytest.raises(InputError, match="locked"), sole_writer(tmp_path):
            pass
        owner.kill()
    left = (file := tmp_path / ".lock.lease").read_text()
    assert not has_writer(tmp_path)
    with sole_writer(tmp_path):
        pass

    file.write_text(re.sub("host=.*", "host=elsewhere", left).replace("3600.0", "0.3"))
    assert has_writer(tmp_path)
    monkeypatch.setattr(locks, "LEASE_SECONDS", 0.3)
    began = time.monotonic()
    with sole_writer(tmp_path):
        assert time.monotonic() - began >= 0.3


def test_an_owner_that_has_lost_its_lease_writes_no_more(tmp_path):
    with owner_of(tmp_path) as owner:
        (tmp_path / "theirs").write_text("another owner")
        (tmp_path / "theirs").replace(tmp_path / ".lock.lease")
        assert owner.wait() == 1 and "Ending without saving" in owner.stderr.read()
