"""Inside a Slurm job: where this node stands, and whether the job should go back into the queue."""

import ipaddress
import os
import re
import signal
import socket
from dataclasses import dataclass

import psutil

from cluster.jobs.programs import output_of
from timbreworks.runs.provenance import JOB_VARIABLE

_PORTS = range(20000, 30000)  # below those that Linux hands out by itself


@dataclass(frozen=True)
class Allocation:
    job_id: str
    attempt: int
    node: int
    nodes: int
    host: str

    @classmethod
    def here(cls) -> "Allocation":
        numbers = (os.environ.get(f"SLURM_{name}", 0) for name in ("RESTART_COUNT", "PROCID", "NTASKS"))
        attempt, node, nodes = map(int, numbers)
        return cls(os.environ["SLURM_JOB_ID"], attempt, node, nodes, os.environ["SLURMD_NODENAME"])

    @property
    def port(self) -> int:
        """The same on every node, and another for each job and attempt that may share a host."""
        return _PORTS[(int(self.job_id) * 31 + self.attempt) % len(_PORTS)]

    def addresses(self) -> tuple[str, str]:
        """Node 0's, and this node's own. A host's name may mean loopback to itself, so routes decide."""
        hosts = output_of("scontrol", "show", "hostnames", os.environ["SLURM_JOB_NODELIST"]).split()
        other = socket.gethostbyname(_show("node", hosts[0 if self.node else 1])["NodeAddr"])
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as route:
            route.connect((other, self.port))  # sends nothing
            own = route.getsockname()[0]
        if ipaddress.ip_address(own).is_loopback:
            return "127.0.0.1", "127.0.0.1"
        return other if self.node else own, own

    def environment(self) -> dict[str, str]:
        variables = os.environ | {JOB_VARIABLE: os.environ["SLURM_JOB_NAME"]}
        if self.nodes == 1:
            return variables
        first, own = self.addresses()
        holders = [name for name, held in psutil.net_if_addrs().items() if own in (a.address for a in held)]
        gloo = {"GLOO_SOCKET_IFNAME": holders[0]} if holders else {}
        return (
            gloo
            | variables
            | {"NODE_RANK": str(self.node), "MASTER_ADDR": first, "MASTER_PORT": str(self.port)}
        )

    def was_interrupted(self, signal_number: int) -> bool:
        """By the time limit or a preemption, and not by a user. False where Slurm has requeued it already."""
        job = _show("job", self.job_id)
        if int(job["Restarts"]) > self.attempt:
            return False
        is_warning = signal_number in (signal.SIGUSR1, signal.SIGUSR2) and job["JobState"] == "RUNNING"
        return is_warning or job["Reason"] == "TimeLimit" or job.get("PreemptTime", "None") != "None"

    def requeue(self) -> None:
        output_of("scontrol", "requeue", self.job_id)


def _show(what: str, name: str) -> dict[str, str]:
    """The first value of each key, since paths further down may hold anything."""
    return dict(reversed(re.findall(r"(\w+)=(\S*)", output_of("scontrol", "show", what, name))))
