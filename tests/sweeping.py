"""Specs, results and real Ray nodes, for the tests of sweeps."""

import csv
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path

import yaml

from cluster.ray.resources import Resources
from sweeps.earlier import keep_earlier
from sweeps.resolve import resolve_spec
from sweeps.results.summary import Results
from sweeps.running import checked, driver_config
from sweeps.tuning import worker
from sweeps.tuning.queue import TrialQueue
from tests.processes import descendants, free_ports, wait_until
from timbreworks.files import write_text
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.trials import Trial
from timbreworks.settings import to_yaml


def table(run):
    with (run / "trials.csv").open() as file:
        return list(csv.DictReader(file))


def write_spec(folder, content, style, **more):
    spec = {"task": "transfer", "preset": "tiny", "pairs": [{"content": str(content), "style": str(style)}]}
    (folder / "sweep.yaml").write_text(yaml.safe_dump(spec | more))
    return folder / "sweep.yaml"


def without_ray(config, folder, most=100):
    """Every trial in this process, in turn, with none pruned."""
    run, (task, _) = RunFolder(folder), checked(config, None)
    with run.claimed("sweep", config, resolve_spec):
        fingerprint, dataset = task.prepare(run)
        setup = driver_config(task, run, dataset, deadline=None)
        keep_earlier(task, run, fingerprint)
        write_text(run.config_file, to_yaml(config))
    queue, jobs = TrialQueue(setup, 1), worker.Worker(setup, Resources(1, 0))
    while (job := queue.next_job()) and job["trial"] <= most:
        queue.update(job["trial"], jobs.run(Trial(**job), lambda *news: None))
    return Results(task, run)


def pairs_of(pair, count=3):
    """Different pairs, out of two recordings."""
    content, style = map(str, pair)
    roles = [(content, style), (style, content), (content, content)]
    return [{"content": first, "style": second} for first, second in roles[:count]]


def scored(number, score, settings=None, **scores):
    return Trial(number, settings or {}, "finished", {"score": score, **scores})


def finish(queue, job, score=0.5):
    queue.update(job["trial"], {key: asdict(scored(0, score))[key] for key in ("status", "scores")})


# `ray start` adds a node only where Ray may leave loopback.
_FURTHER_NODE = """
import sys, time
from cluster.ray.internals import start_node

node = start_node(1, int(sys.argv[2]), sys.argv[3], False, gcs_address=sys.argv[1], include_log_monitor=False)
print("block forever")
time.sleep(3600)
"""


class RayNodes:
    """A cluster that looks at no address beyond loopback."""

    def __init__(self, home):
        self._home, self.processes = Path(home), []
        (self._home / "ray_bootstrap_config.yaml").write_text("{}\n")
        (self._port,) = free_ports(1)
        self.address = f"127.0.0.1:{self._port}"
        self.variables = {
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9",
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": os.urandom(32).hex(),
            "RAY_health_check_period_ms": "1000",
            "RAY_enable_worker_prestart": "0",  # each takes a second, and Tune can use none
            "RAY_prestart_worker_first_driver": "0",
        }

    def start(self, gpus=0, inside=(), cpus=1, **variables):
        """The head, where none is alive, and else a further node, which has one CPU."""
        head = [
            "-m",
            "ray.scripts.scripts",
            "start",
            "--head",
            f"--port={self._port}",
            "--block",
            f"--num-cpus={cpus}",
        ]
        head += [f"--num-gpus={gpus}", "--include-dashboard=false", f"--temp-dir={self._home}"]
        head += ["--object-store-memory=100000000", "--min-worker-port=0", "--max-worker-port=0"]
        head += ["--dashboard-agent-listen-port=0", "--disable-usage-stats"]
        further = ["-c", _FURTHER_NODE, self.address, str(gpus), str(self._home)]
        command = [
            *inside,
            sys.executable,
            *(further if any(p.poll() is None for p in self.processes) else head),
        ]
        log = self._home / f"node-{len(self.processes)}.log"
        environment = os.environ | self.variables | {"HOME": str(self._home), "PYTHONUNBUFFERED": "1"}
        with log.open("w") as file:
            node = subprocess.Popen(
                command, env=environment | variables, stdout=file, stderr=file, cwd=self._home
            )
        self.processes.append(node)
        wait_until(lambda: "block forever" in log.read_text() or node.poll() is not None)
        assert node.poll() is None, log.read_text()
        return node

    @staticmethod
    def kill(node):
        for process in [*descendants(node), node] if node.poll() is None else ():
            with suppress(ProcessLookupError):
                os.kill(process.pid, signal.SIGKILL)
        node.wait()


@contextmanager
def ray_nodes():
    home = tempfile.mkdtemp(prefix="tw-", dir="/tmp")  # Ray's socket paths must be short
    nodes = RayNodes(home)
    try:
        yield nodes
    finally:
        for node in nodes.processes:
            nodes.kill(node)
        shutil.rmtree(home, ignore_errors=True)
