"""Starting this node's ranks as processes, and ending them all when one fails.

Lightning's own launcher runs the whole command line again for each rank. That suits neither a call from
Python nor a command that does more than train.
"""

import json
import signal
import subprocess
import tempfile
import time
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from timbreworks.errors import TimbreworksError, error_with_code
from timbreworks.processes import start_child
from timbreworks.runs.events import record_ending
from timbreworks.runs.folder import RunFolder
from timbreworks.signals import StopRequest, signals_held

if TYPE_CHECKING:  # it loads torch, which Ray Train's controller can do without
    from cluster.training.layout import Layout

LOST_TOUCH = "lost touch with another rank"
_POLL_SECONDS = 0.05
_SECONDS_TO_FOLLOW = 3.0  # for the other ranks to end by themselves, once one has


@dataclass(frozen=True)
class RankArguments:
    """What a rank is told. The rest it reads from the run folder, once rank 0 has joined."""

    run_dir: str | None  # None asks only for an all-reduce, as a check
    dataset: str | None  # node 0 tells the others
    device_type: str
    timeout_seconds: float
    scratch: str  # empty under torchrun, whose agent has a store for the ranks to meet at
    log_level: int


def run_ranks(
    layout: "Layout", run_dir: Path | None, dataset: str | None, timeout_seconds: float, log_level: int
) -> None:
    ranks: list[subprocess.Popen[bytes]] = []

    def pass_on(number: int) -> None:
        for rank in ranks:
            rank.send_signal(number)

    stop = StopRequest(pass_on)
    with tempfile.TemporaryDirectory(prefix="timbreworks-") as scratch, stop.listening():
        arguments = RankArguments(
            str(run_dir) if run_dir else None,
            dataset,
            layout.device_type,
            timeout_seconds,
            scratch,
            log_level,
        )
        try:
            with signals_held():
                for number in range(layout.devices):
                    ranks.append(
                        start_child("cluster.training.rank", asdict(arguments), layout.environment(number))
                    )
            if stop():  # it came before there was a rank to pass it to
                pass_on(stop())
            _wait(ranks)
            codes = [rank.poll() for rank in ranks]
        finally:
            for rank in ranks:
                rank.kill()
                rank.communicate()
        if any(code != 0 for code in codes):
            raise _cause(codes, Path(scratch), layout.node_rank * layout.devices, run_dir)


def _wait(ranks: list[subprocess.Popen[bytes]]) -> None:
    deadline = float("inf")
    while any(rank.poll() is None for rank in ranks) and time.monotonic() < deadline:
        if any(rank.poll() for rank in ranks):
            deadline = min(deadline, time.monotonic() + _SECONDS_TO_FOLLOW)
        time.sleep(_POLL_SECONDS)


def _cause(codes: list[int | None], scratch: Path, first_rank: int, run_dir: Path | None) -> TimbreworksError:
    """A rank that was killed, or else the first to complain: the others only say that they lost it."""
    reports = [json.loads(path.read_text()) for path in scratch.glob("error-*.json")]
    for rank, code in enumerate(codes, first_rank):
        if code and not any(report["rank"] == rank for report in reports):
            how = f"was killed by {signal.Signals(-code).name}" if code < 0 else f"exited with code {code}"
            hint = ", perhaps for want of memory" if code == -signal.SIGKILL else ""
            error = TimbreworksError(
                f"Rank {rank} {how}{hint}. The same command continues from the last checkpoint."
            )
            if run_dir:  # the rank could not, and on other nodes than the first nobody else will
                record_ending(RunFolder(run_dir), error, rank=rank)
            return error
    first = min(reports, key=lambda report: (not report["is_ours"], report["time"]))
    return error_with_code(first["message"], first["exit_code"])
