"""What Slurm runs on each node: the command, with its place in the job. Node 0 alone requeues."""

import argparse
import json
import signal
import subprocess
import sys
import time
from collections.abc import Mapping
from dataclasses import replace

from cluster.jobs.allocation import Allocation
from cluster.jobs.endings import Ending, last_endings
from cluster.jobs.record import job_of
from cluster.ray.allocation import RayNode, ray_node
from timbreworks.errors import TimbreworksError, describe, error_with_code
from timbreworks.progress import log, show_progress
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.provenance import scrubbed
from timbreworks.signals import StopRequest, signals_held

_WARNINGS = (signal.SIGUSR1, signal.SIGUSR2)
_POLL_SECONDS = 0.2
_SECONDS_FOR_THE_CAUSE = 20
_AGAIN = "The same launch continues it."


class Node:
    def __init__(self, options: argparse.Namespace) -> None:
        self._options, self._run, self._place = options, RunFolder(options.run_dir), Allocation.here()
        self._stop = StopRequest()

    def main(self) -> int:
        self._stop.listen()
        place = self._place
        ending = Ending(place.node, place.host, place.attempt, 0)
        try:
            self._work()
        except Exception as error:
            # What fails once Slurm has signalled every process is no fault of the job's.
            code = 128 + self._stop() if self._stop() else getattr(error, "exit_code", 1)
            ending = replace(ending, exit_code=code, message=scrubbed(describe(error)), when=time.time())
        ending.save(self._run)
        if ending.was_stopped and place.node == 0:
            self._requeue(ending)
        # Any exit but 0 makes Slurm end the other nodes, which may still have to save or to say what failed.
        if ending.is_consequence:
            self._wait_for_a_signal(_SECONDS_FOR_THE_CAUSE)
        return 0 if ending.was_stopped and place.node else ending.exit_code

    def _work(self) -> None:
        options, place = self._options, self._place
        log.info("Job %s on %s, attempt %d.", place.job_id, place.host, place.attempt + 1)
        if place.attempt > options.max_requeues:  # Slurm also requeues by itself
            raise error_with_code(self._gave_up(), 128 + signal.SIGTERM)
        environment = place.environment()
        if options.words[0] == "train" or place.nodes == 1:
            return self._command(options.words, environment)
        head, own = place.addresses()
        node = RayNode(f"{head}:{place.port}", own, place.node == 0, options.cpus, options.gpus)
        with ray_node(node, place.nodes, environment, self._head_has_ended) as joined:
            if node.is_head:
                return self._command([*options.words, "--address", node.head], joined)
            while not self._head_has_ended():
                time.sleep(_POLL_SECONDS)

    def _command(self, words: list[str], environment: Mapping[str, str]) -> None:
        """Slurm warns every process of the job, which would end any that does not listen."""
        line = [sys.executable, "-P", "-m", "timbreworks_cli", *words, "--json"]
        with signals_held(_WARNINGS):
            command = subprocess.Popen(line, env=environment, stdout=subprocess.PIPE, text=True)
        has_asked = False
        while True:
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
        job = job_of(self._run, {})
        if not self._stop() or (job and job.cancelled) or not self._place.was_interrupted(self._stop()):
            return
        if self._place.attempt >= self._options.max_requeues:
            log.warning(self._gave_up())
            replace(ending, message=self._gave_up()).save(self._run)
        else:
            log.info("Saved. Going back into the queue.")
            self._place.requeue()

    def _gave_up(self) -> str:
        return f"It was interrupted again, and max_requeues is {self._options.max_requeues}. {_AGAIN}"

    def _head_has_ended(self) -> bool:
        return any((end.node, end.attempt) == (0, self._place.attempt) for end in last_endings(self._run))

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
