"""Real Slurm clusters on loopback, apart from any that the machine has."""

import getpass
import os
import shutil
import socket
import socketserver
import subprocess
import tempfile
import threading
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
import pytest

from tests.processes import daemon, free_ports, wait_until

_CONFIG = """
ClusterName={name}
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={port}
SlurmUser={user}
SlurmdUser={user}
AuthType=auth/munge
AuthInfo=socket={munge}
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
SchedulerParameters=sched_interval=1,batch_sched_delay=0,sched_min_interval=0
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
ReturnToService=2
SlurmdTimeout=0
{nodes}
PartitionName=main Nodes=ALL Default=YES
PartitionName=spare Nodes=ALL PreemptMode=CANCEL
PartitionName=urgent Nodes=ALL PriorityTier=2
"""
_ACCOUNTING = """
AccountingStorageType=accounting_storage/slurmdbd
AccountingStorageHost=127.0.0.1
AccountingStoragePort={port}
AccountingStoragePass={munge}
"""
_DATABASE = """
AuthType=auth/munge
AuthInfo=socket={munge}
DbdHost=localhost
DbdPort={ports[0]}
SlurmUser={user}
PidFile={home}/slurmdbd.pid
StorageType=accounting_storage/mysql
StorageHost=127.0.0.1
StoragePort={ports[1]}
"""
_PATH = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin"])


def ask(*words, config=None):
    """With none of the defaults that a test sets for the product's own calls."""
    ours = ("SBATCH_", "SQUEUE_", "SCANCEL_", "SLURM_CLUSTERS")
    variables = {name: value for name, value in os.environ.items() if not name.startswith(ours)}
    variables |= {"SLURM_CONF": str(config)} if config else {}
    words = list(map(str, words))
    return subprocess.run(words, env=variables, capture_output=True, text=True, check=True).stdout.strip()


def _program(name):
    return shutil.which(name, path=_PATH) or pytest.skip(f"Slurm is not installed whole: {name} not found")


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Cluster:
    def __init__(self, site, name, nodes, more):
        self.home, self._running, self._slurmds = site.home / name, site.running, {}
        self.home.mkdir()
        self.config, host = self.home / "slurm.conf", socket.gethostname().partition(".")[0]
        self._variables = os.environ | {"SLURM_CONF": str(self.config)}
        self.nodes = [f"n{number + 1}" for number in range(nodes)]
        port, *ports = free_ports(nodes + 1)
        self._ports = dict(zip(self.nodes, ports, strict=True))
        lines = "\n".join(
            f"NodeName={node} NodeHostname={host} NodeAddr=127.0.0.1 Port={own} CPUs=1"
            for node, own in self._ports.items()
        )
        places = {"host": host, "home": self.home, "munge": site.munge, "user": getpass.getuser()}
        self.config.write_text(_CONFIG.format(name=name, port=port, nodes=lines, **places) + more)
        self.controller = self._start("slurmctld", "slurmctld")
        wait_until(lambda: _listens(port), self.controller)
        self._running.callback(self.kill_processes)
        self.start_nodes()

    def start_nodes(self):
        """All that are not running."""
        for node in self.nodes:
            if node not in self._slurmds:
                self._slurmds[node] = self._start(node, "slurmd", "-N", node)
        words = ("sinfo", "--noheader", "--partition=main", "--format=%D %t")
        wait_until(lambda: ask(*words, config=self.config) == f"{len(self.nodes)} idle", pause=0.1)

    def stop_slurmd(self, node):
        """A job's processes are not its children, and go on."""
        slurmd = self._slurmds.pop(node)
        slurmd.kill()
        slurmd.wait()

    @contextmanager
    def hanging_up(self, node):
        """On a stopped slurmd's port. Slurm would try one that refuses for ten seconds each time."""
        with socketserver.TCPServer(
            ("127.0.0.1", self._ports[node]), socketserver.BaseRequestHandler, False
        ) as server:
            server.allow_reuse_address = True
            server.server_bind()
            server.server_activate()
            threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
            try:
                yield
            finally:
                server.shutdown()

    def notice_failure(self, node):
        """As after SlurmdTimeout. That is off, so that the test says when, however busy the machine is.

        No job starts until `resume_scheduling`. Slurm might restart one within the second in which it revoked
        that job's credential, and the node would refuse it.
        """
        ask("scontrol", "update", "PartitionName=main", "State=DOWN")
        ask("scontrol", "update", f"NodeName={node}", "State=down", "Reason=Not responding")

    def resume_scheduling(self):
        ask("scontrol", "update", "PartitionName=main", "State=UP")

    def kill_processes(self, node=None):
        """Those of jobs, with the slurmstepd above them."""
        found = []
        for process in psutil.process_iter(["name", "environ"]):
            variables = process.info["environ"] or {}
            is_ours = variables.get("SLURM_CONF") == str(self.config) and "SLURM_JOB_ID" in variables
            if is_ours and node in (None, variables.get("SLURMD_NODENAME")):
                with suppress(psutil.Error):
                    found += [above for above in process.parents() if above.name() == "slurmstepd"]
                found.append(process)
        for process in found:
            with suppress(psutil.Error):
                process.kill()

    def _start(self, log, program, *words):
        words = [_program(program), "-D", *words]
        return self._running.enter_context(daemon(words, self.home / f"{log}.out", env=self._variables))


class Site:
    """Clusters that trust one munge key."""

    def __init__(self, home, running):
        self.home, self.running, self.munge, self._accounting = home, running, home / "munge.socket", ""
        (home / "munge.key").touch(0o600)
        (home / "munge.key").write_bytes(os.urandom(128))
        files = (f"--{name}-file={home}/munge.{name}" for name in ("key", "pid", "seed", "log"))
        munged = [_program("munged"), "--foreground", "--force", f"--socket={self.munge}", *files]
        wait_until(self.munge.exists, running.enter_context(daemon(munged, home / "munged.out")))

    def start_accounting(self):
        """The database through which --clusters finds the clusters that start after it."""
        home, user, ports = self.home, getpass.getuser(), free_ports(2)
        (home / "database").mkdir()
        mariadb = [
            *(_program("mariadbd"), "--no-defaults", "--skip-grant-tables", f"--user={user}"),
            *(f"--datadir={home}/database", f"--socket={home}/database.socket"),
            *("--bind-address=127.0.0.1", f"--port={ports[1]}", "--skip-name-resolve"),
            *("--innodb-flush-method=nosync", "--innodb-log-file-size=8M", "--skip-innodb-use-native-aio"),
        ]
        wait_until(lambda: _listens(ports[1]), self.running.enter_context(daemon(mariadb, home / "db.out")))
        (config := home / "slurmdbd.conf").touch(0o600)
        config.write_text(_DATABASE.format(home=home, munge=self.munge, user=user, ports=ports))
        variables = os.environ | {"SLURM_CONF": str(home / "slurm.conf")}  # it looks beside that file
        slurmdbd = daemon([_program("slurmdbd"), "-D"], home / "slurmdbd.out", env=variables)
        wait_until(lambda: _listens(ports[0]), self.running.enter_context(slurmdbd))
        self._accounting = _ACCOUNTING.format(port=ports[0], munge=self.munge)

    def start_cluster(self, name, nodes, more=""):
        return Cluster(self, name, nodes, self._accounting + more)


@contextmanager
def slurm_site():
    _program("sbatch")
    # munged wants a socket that all may reach, and pytest's folders are private.
    with tempfile.TemporaryDirectory(prefix="tw-slurm-", dir="/tmp") as folder, ExitStack() as running:
        Path(folder).chmod(0o755)
        yield Site(Path(folder), running)
