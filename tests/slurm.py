"""A real Slurm of two nodes on loopback, apart from any that the machine has."""

import getpass
import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from tests.processes import daemon, free_ports, wait_until

_CONFIG = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmUser={user}
SlurmdUser={user}
AuthType=auth/munge
AuthInfo=socket={home}/munge.socket,cred_expire=10
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool-%n
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd-%n.pid
SlurmdLogFile={home}/slurmd-%n.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
ReturnToService=2
NodeName=n1 NodeHostname={host} NodeAddr=127.0.0.1 Port={ports[1]} CPUs=1
NodeName=n2 NodeHostname={host} NodeAddr=127.0.0.1 Port={ports[2]} CPUs=1
PartitionName=main Nodes=ALL Default=YES
PartitionName=spare Nodes=ALL PreemptMode=CANCEL
PartitionName=urgent Nodes=ALL PriorityTier=2
"""
_PATH = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin"])


def ask(*words):
    return subprocess.run(list(map(str, words)), capture_output=True, text=True, check=True).stdout.strip()


@contextmanager
def slurm_cluster():
    """Gives the path for SLURM_CONF."""
    programs = {name: shutil.which(name, path=_PATH) for name in ("munged", "slurmctld", "slurmd", "sbatch")}
    if missing := [name for name, found in programs.items() if not found]:
        pytest.skip(f"Slurm is not installed: {', '.join(missing)} not found")
    # munged wants a socket that all may reach, and pytest's folders are private.
    with tempfile.TemporaryDirectory(prefix="tw-slurm-", dir="/tmp") as folder, ExitStack() as running:
        home = Path(folder)
        home.chmod(0o755)
        (home / "munge.key").touch(0o600)
        (home / "munge.key").write_bytes(os.urandom(128))
        host, config = socket.gethostname().partition(".")[0], home / "slurm.conf"
        config.write_text(_CONFIG.format(host=host, home=home, user=getpass.getuser(), ports=free_ports(3)))
        variables = os.environ | {"SLURM_CONF": str(config)}

        files = (f"--{name}-file={home}/munge.{name}" for name in ("key", "pid", "seed", "log"))
        munged = [programs["munged"], "--foreground", "--force", f"--socket={home}/munge.socket", *files]
        running.enter_context(daemon(munged, home / "munged.out"))
        wait_until((home / "munge.socket").exists, seconds=30)
        running.enter_context(daemon([programs["slurmctld"], "-D"], home / "slurmctld.out", env=variables))
        for node in ("n1", "n2"):
            running.enter_context(daemon([programs["slurmd"], "-D", "-N", node], home / node, env=variables))

        def is_up():
            words = ["sinfo", "--noheader", "--partition=main", "--format=%D %t"]
            return subprocess.run(words, env=variables, capture_output=True, text=True).stdout == "2 idle\n"

        wait_until(is_up, seconds=60, pause=0.2)
        try:
            yield config
        finally:  # a job's processes are not the daemons' children
            subprocess.run(["scancel", "--me", "--signal=KILL", "--full"], env=variables)
