"""The process that mirrors a run folder to wandb. `timbreworks.tracking.mirroring` starts it."""

import json
import os
import re
import shutil
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

import psutil

from timbreworks.errors import describe
from timbreworks.processes import receive_arguments
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.provenance import scrubbed
from timbreworks.tracking.config import WandbConfig
from timbreworks.tracking.mirroring import END, PREEMPTED, REMEDY, kill_descendants
from timbreworks.tracking.sources import CrossValidation, Source
from timbreworks.tracking.sweep_sources import SweepSource

_POLL_SECONDS, _MIN_INTERVAL_SECONDS, _MAX_INTERVAL_SECONDS = 0.05, 1.0, 30.0
_THROTTLE_FACTOR = 10  # looking through the folder takes its time from the job
_RETRY_SECONDS = 120.0
_Report = Callable[[str, bool], None]


def main() -> NoReturn:
    scratch = Path(os.environ["TMPDIR"])

    def clean_up() -> None:
        kill_descendants(psutil.Process())
        shutil.rmtree(scratch, ignore_errors=True)

    arguments, code = receive_arguments(clean_up), 0
    # The job listens until this pipe closes, so wandb's service must not inherit it.
    pipe = os.fdopen(os.dup(sys.stdout.fileno()), "w")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    os.chdir(scratch)  # wandb reads settings from the folder that it starts in

    def report(text: str, is_warning: bool) -> None:
        print(json.dumps({"text": text, "is_warning": is_warning}), file=pipe, flush=True)

    try:
        source = _source_of(RunFolder(arguments["run_dir"]))
        _follow(source, WandbConfig(**arguments["config"]), Path(arguments["root"]), scratch, report)
    except Exception as error:
        report(_explained(error), True)
        code = 1
    finally:
        clean_up()
    os._exit(code)  # wandb's exit handlers would wait for a network that may be dead


def _follow(source: Source, config: WandbConfig, root: Path, scratch: Path, report: _Report) -> None:
    from wandb.errors import AuthenticationError, CommError

    from timbreworks.tracking.upload import Destination, Group, NotAccepted

    def is_over() -> bool:
        return (scratch / END).exists() or (scratch / PREEMPTED).exists()

    def sleep(seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while not is_over() and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)

    while not source.has_begun():
        if is_over() and not source.has_begun():
            return
        sleep(_POLL_SECONDS)
    to = Destination(config, root, lambda text: report(text, True))
    group, url = Group(source, to), None
    while True:
        began, was_over = time.process_time(), is_over()
        try:
            group.log_steps(is_over)
        except (CommError, NotAccepted) as error:
            # After a refusal, what was not refused gets one more pass.
            is_last_try = was_over if isinstance(error, NotAccepted) else is_over()
            if isinstance(error, AuthenticationError) or is_last_try:
                raise
            report(_explained(error), True)
            group.abandon()
            sleep(_RETRY_SECONDS)
            group = Group(source, to)
            continue
        if config.mode == "online" and group.leader.run and not url:
            url = group.leader.run.url
            report(f"On wandb: {scrubbed(str(url))}", False)
        sleep(
            min(
                _MIN_INTERVAL_SECONDS + _THROTTLE_FACTOR * (time.process_time() - began),
                _MAX_INTERVAL_SECONDS,
            )
        )
        if is_over():
            return group.finish(is_preempted=(scratch / PREEMPTED).exists())


def _explained(error: Exception) -> str:
    """wandb gives a missing key, a malformed one and a refused one three types, so this reads the words."""
    cause = _without_secrets(describe(error)).splitlines()[0][:200].rstrip(".")
    if cause.startswith("NotAccepted"):
        answer = re.search(r"\b[45]\d\d( [A-Z][a-z]+)+|error [45]\d\d", cause)
        return (
            f"wandb did not accept all of the run's data ({answer[0] if answer else cause}). Check that your "
            f"key may write to the project, and that the team has storage left. {REMEDY}"
        )
    if re.search("^AuthenticationError|API key|error 401", cause):
        return (
            "wandb has no API key that it accepts, so nothing is sent. Run `wandb login` or set "
            f"WANDB_API_KEY, or else set wandb.mode=offline. {REMEDY}"
        )
    if cause.startswith("CommError"):
        return (
            f"wandb did not take the run ({cause}). Check the network, wandb.entity and wandb.project, and "
            f"that your key may write there, or set wandb.mode=offline. {REMEDY}"
        )
    return f"Sending to wandb failed ({cause}). {REMEDY}"


def _without_secrets(text: str) -> str:
    key = os.environ.get("WANDB_API_KEY", "").strip()
    return scrubbed(text.replace(key, "…") if key else text)


def _source_of(run: RunFolder) -> Source:
    return {"sweep": SweepSource, "cross-validation": CrossValidation}.get(run.record()["kind"], Source)(run)


if __name__ == "__main__":
    main()
