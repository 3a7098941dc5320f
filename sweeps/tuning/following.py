"""The command's side of a running sweep: it shows trials as they end, and waits for a cluster that fails."""

import shutil
import time
from collections import Counter
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import asdict

from cluster.ray.driver import ClusterLost, Driver, RayCluster, answers, ray_driver
from sweeps.results.live_table import live_table
from sweeps.results.plots import load_matplotlib
from sweeps.results.summary import Results
from sweeps.tasks.base import SweepTask
from sweeps.tuning import DRIVER_MODULE
from sweeps.tuning.setup import DriverConfig, Placement
from timbreworks.errors import TimbreworksError, stopped_by
from timbreworks.progress import log
from timbreworks.runs.folder import RunFolder
from timbreworks.settings import flatten
from timbreworks.signals import StopRequest

_POLL_SECONDS = 0.25
_SECONDS_BETWEEN_TRIES = 2
_THROTTLE_FACTOR = 50  # writing results takes its time from the trials, so it gets a fiftieth of one core
_FIRST_OVERVIEW_SECONDS = 30


class Follower:
    def __init__(self, task: SweepTask, run: RunFolder, results: Results, setup: DriverConfig) -> None:
        self._task, self._run, self._results, self._setup = task, run, results, setup
        self._stop, self._is_connected = StopRequest(), False
        self._wait: tuple[str, float] | None = None  # what is missing, and when to give up on it
        self._outputs = [
            _Throttled(results.write_tables, 0),
            _Throttled(results.write_overview, _FIRST_OVERVIEW_SECONDS),
        ]

    def follow(self, cluster: RayCluster, driver: Driver | None) -> None:
        """Until the sweep is over. `driver` is one that has been started ahead."""
        with self._stop.listening(), live_table(self._task, self._results) as show:
            losses: Counter[int] = Counter()  # by the number of trials that had ended
            while True:
                try:
                    return self._drive(cluster, driver, show)
                except ClusterLost:
                    losses[len(self._results.ended)] += self._is_connected
                    if max(losses.values()) > self._task.config.retries + 1:  # so the head is not the cause
                        raise
                driver, self._is_connected = None, False
                self._wait_for(f"Ray's head at {cluster.address}")
                self._sleep(_SECONDS_BETWEEN_TRIES)
                while not answers(str(cluster.address)):
                    self._sleep(_SECONDS_BETWEEN_TRIES)

    def _drive(self, cluster: RayCluster, started: Driver | None, show: Callable[[int], None]) -> None:
        shutil.rmtree(self._setup.scratch, ignore_errors=True)
        try:
            with (
                nullcontext(started) if started else ray_driver(DRIVER_MODULE, cluster.address) as driver,
                driver.working(asdict(self._setup), cluster, self._run.path / "ray.log"),
            ):
                self._watch(driver, show)
        finally:
            shutil.rmtree(self._setup.scratch, ignore_errors=True)

    def _watch(self, driver: Driver, show: Callable[[int], None]) -> None:
        while True:
            try:
                is_over = driver.has_ended(wait_seconds=_POLL_SECONDS)
            except TimbreworksError:
                self._check_signal()  # a scheduler's signal ends the driver too
                raise
            if placement := Placement.read(self._setup):
                self._note(placement)
            show(arrived := self._results.refresh())
            if is_over:
                return
            self._check_signal()
            self._check_patience()
            if self._setup.trials in self._results.trials:  # the last has begun, so a core will soon be idle
                load_matplotlib()
                self._results.draw_best()
            for output in self._outputs:
                output.tick(has_changed=arrived > 0)

    def _note(self, placement: Placement) -> None:
        if not self._is_connected:
            self._announce(placement)
        if not placement.has_room:
            devices = self._task.resource_request().devices
            self._wait_for(
                f"a node with {devices * placement.cpus:g} CPUs and {devices * placement.gpus:g} GPUs"
            )
        elif self._wait:
            log.info("The cluster is back, and the sweep goes on.")
            self._wait = None

    def _announce(self, placement: Placement) -> None:
        asked, gpus = flatten(self._task.config.base).get("trainer.precision", "fp32"), placement.gpus
        precision = asked if asked != "auto" else "fp16" if gpus else "fp32"
        device = f"cuda ({gpus:g} GPU a process)" if gpus else "cpu"
        log.info("Device: %s, in %s. Trials at a time: %d.", device, precision, placement.concurrency)
        self._run.update(device="cuda" if gpus else "cpu", precision=precision)
        self._is_connected = True

    def _wait_for(self, missing: str) -> None:
        minutes = self._task.config.wait_minutes
        if not self._wait or self._wait[0] != missing:
            log.warning("No trial can run. Waiting for %s, for at most wait_minutes=%g.", missing, minutes)
            self._wait = missing, self._wait[1] if self._wait else time.monotonic() + 60 * minutes

    def _sleep(self, seconds: float) -> None:
        for _ in range(round(seconds / _POLL_SECONDS)):
            self._check_signal()
            self._check_patience()
            time.sleep(_POLL_SECONDS)

    def _check_signal(self) -> None:
        if self._stop():
            raise stopped_by(self._stop(), self._progress())

    def _check_patience(self) -> None:
        is_late = self._setup.deadline is not None and time.time() > self._setup.deadline
        if self._wait and (is_late or time.monotonic() > self._wait[1]):
            raise TimbreworksError(
                f"Gave up waiting for {self._wait[0]}, {self._progress()}. Once the cluster is back, the "
                "same command continues."
            )

    def _progress(self) -> str:
        return f"after {len(self._results.ended)} of {self._setup.trials} trials"


class _Throttled:
    """Calls a function after a change, but waits in proportion to the time that it takes."""

    def __init__(self, function: Callable[[], None], first_after_seconds: float) -> None:
        self._function, self._is_due = function, False
        self._next = time.monotonic() + first_after_seconds

    def tick(self, has_changed: bool) -> None:
        self._is_due |= has_changed
        if self._is_due and time.monotonic() >= self._next:
            began = time.process_time()
            self._function()
            self._is_due = False
            self._next = time.monotonic() + _THROTTLE_FACTOR * (time.process_time() - began)
