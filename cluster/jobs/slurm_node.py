"""What Slurm runs on each node: the command, with its rank in the job. Node 0 alone requeues."""

import argparse
import ipaddress
import json
import os
import re
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace

import psutil

from cluster.jobs.endings import Ending, last_endings
from cluster.jobs.programs import output_of
from cluster.jobs.record import FORMAT_VERSION, job_of
from cluster.ray.allocation import RayNode, ray_node
from timbreworks.errors import TimbreworksError, describe, error_with_code
from timbreworks.files import write_json
from timbreworks.locks import Locked, locked
from timbreworks.progress import log, show_progress
from timbreworks.runs.events import record_event
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.provenance import JOB_VARIABLE, scrubbed
from timbreworks.signals import StopRequest, signals_held
from timbreworks.text_files import read_json

_PREEMPTION_SIGNALS = (signal.SIGUSR1, signal.SIGUSR2)
_POLL_SECONDS, _WATCH_SECONDS = 0.2, 2.0
_HANDOVER_SECONDS = 600
_ROOT_CAUSE_SECONDS = 20
_AGAIN = "The same launch continues it."
_PORTS = range(20000, 30000)  # below those that Linux hands out by itself


@dataclass(frozen=True)
class Allocation:
    """This node's position in the job."""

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


class Node:
    def __init__(self, options: argparse.Namespace) -> None:
        self._options, self._run, self._allocation = options, RunFolder(options.run_dir), Allocation.here()
        self._stop = StopRequest()
        self._attempt_file = self._run.job / "attempt.json"
        self._attempt = {"id": self._allocation.job_id, "attempt": self._allocation.attempt}

    def main(self) -> int:
        self._stop.listen()
        allocation = self._allocation
        ending = Ending(allocation.node, allocation.host, allocation.attempt, 0)
        with ExitStack() as held:
            try:
                if allocation.node == 0:
                    held.enter_context(self._as_the_latest_attempt())
                self._work()
            except Exception as error:
                # What fails once Slurm has signalled every process is no fault of the job's.
                code = 128 + self._stop() if self._stop() else getattr(error, "exit_code", 1)
                ending = replace(ending, exit_code=code, message=scrubbed(describe(error)), when=time.time())
            ending.save(self._run)
        if ending.was_stopped and allocation.node == 0 and not self._is_unwanted():
            self._requeue(ending)
        # Any exit but 0 makes Slurm end the other nodes, which may still have to save or to say what failed.
        if ending.is_secondary:
            self._wait_for_a_signal(_ROOT_CAUSE_SECONDS)
        return 0 if ending.was_stopped and allocation.node else ending.exit_code

    @contextmanager
    def _as_the_latest_attempt(self) -> Iterator[None]:
        """Where a node's slurmd has died, Slurm starts the job again but cannot end what still runs there.

        That attempt sees this one's file, saves, and hands the run over.
        """
        write_json(self._attempt_file, {"format_version": FORMAT_VERSION, **self._attempt})
        deadline = time.monotonic() + _HANDOVER_SECONDS
        with ExitStack() as held:
            while True:
                try:
                    held.enter_context(locked(self._attempt_file.with_suffix(".lock"), _WATCH_SECONDS))
                    break
                except Locked:
                    if self._stop() or time.monotonic() > deadline:
                        raise TimbreworksError(f"An earlier attempt is still running. {_AGAIN}") from None
            if self._allocation.attempt:
                self._record_requeue()
            yield

    def _record_requeue(self) -> None:
        allocation = self._allocation
        before = [
            end for end in last_endings(self._run) if (end.node, end.attempt) == (0, allocation.attempt - 1)
        ]
        cause = "a signal" if before and before[0].was_stopped else "a node was lost"
        where = f"Slurm job {allocation.job_id}, attempt {allocation.attempt + 1} on {allocation.host}"
        record_event(self._run, "requeue", f"{where}, after {cause}")

    def _is_unwanted(self) -> bool:
        """Whether a later attempt has begun, or the job is cancelled. No signal says so without slurmd."""
        with suppress(TimbreworksError):  # a file system's hiccup must not stop the job
            job = job_of(self._run, {})
            is_cancelled = bool(job and job.cancelled and job.id in (None, self._allocation.job_id))
            return is_cancelled or not self._attempt.items() <= read_json(self._attempt_file).items()
        return False

    def _work(self) -> None:
        options, allocation = self._options, self._allocation
        log.info("Job %s on %s, attempt %d.", allocation.job_id, allocation.host, allocation.attempt + 1)
        if allocation.attempt > options.max_requeues:  # Slurm also requeues by itself
            raise error_with_code(self._gave_up(), 128 + signal.SIGTERM)
        environment = allocation.environment()
        if options.words[0] == "train" or allocation.nodes == 1:
            return self._command(options.words, environment)
        head, own = allocation.addresses()
        node = RayNode(f"{head}:{allocation.port}", own, allocation.node == 0, options.cpus, options.gpus)
        with ray_node(node, allocation.nodes, environment, self._head_has_ended) as joined:
            if node.is_head:
                return self._command([*options.words, "--address", node.head], joined)
            while not self._head_has_ended():
                time.sleep(_POLL_SECONDS)

    def _command(self, words: list[str], environment: Mapping[str, str]) -> None:
        """Slurm warns every process of the job, which would end any that does not listen."""
        line = [sys.executable, "-P", "-m", "timbreworks_cli", *words, "--json"]
        with signals_held(_PREEMPTION_SIGNALS):
            command = subprocess.Popen(line, env=environment, stdout=subprocess.PIPE, text=True)
        has_asked, watched = False, time.monotonic()
        while True:
            if self._allocation.node == 0 and time.monotonic() - watched > _WATCH_SECONDS:
                watched = time.monotonic()
                if self._is_unwanted():
                    self._stop.note(signal.SIGTERM)
            if self._stop() and not has_asked:
                command.terminate()
                has_asked = True
            try:
                printed = command.communicate(timeout=_POLL_SECONDS)[0]
                break
            except subprocess.TimeoutExpired:
                continue
        if (code := command.returncode) < 0:
            hint = ", perhaps for want of memory" if code == -signal.SIGKILL else ""
            raise TimbreworksError(f"The command was ended by {signal.Signals(-code).name}{hint}. {_AGAIN}")
        if code:
            raise error_with_code(json.loads(printed)["error"] if printed else f"Exit code {code}.", code)
        log.info("%s is finished.", self._run.path)

    def _requeue(self, ending: Ending) -> None:
        if not self._stop() or not self._allocation.was_interrupted(self._stop()):
            return
        if self._allocation.attempt >= self._options.max_requeues:
            log.warning(self._gave_up())
            replace(ending, message=self._gave_up()).save(self._run)
        else:
            log.info("Saved. Going back into the queue.")
            self._allocation.requeue()

    def _gave_up(self) -> str:
        return f"It was interrupted again, and max_requeues is {self._options.max_requeues}. {_AGAIN}"

    def _head_has_ended(self) -> bool:
        return any(
            (end.node, end.attempt) == (0, self._allocation.attempt) for end in last_endings(self._run)
        )

    def _wait_for_a_signal(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while not self._stop() and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--run-dir", required=True)
    for name in ("--max-requeues", "--cpus", "--gpus"):
        parser.add_argument(name, type=int, required=True)
    parser.add_argument("words", nargs="+")
    show_progress()
    sys.exit(Node(parser.parse_args()).main())
