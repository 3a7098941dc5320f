"""wandb from the job's side: a child process mirrors the run folder, and nothing in it can hurt the job."""

import json
import os
import shlex
import shutil
import subprocess
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict
from pathlib import Path

import psutil

from timbreworks.errors import Stopped, describe
from timbreworks.processes import start_child
from timbreworks.progress import log
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.logs import copied_to
from timbreworks.signals import signals_held
from timbreworks.tracking.config import WandbConfig

END, PREEMPTED = "end", "preempted"  # files in the scratch folder, which tell the child that the job is over
REMEDY = "The job is unharmed, and the same command sends what is missing."
_SECONDS_AFTER_A_JOB, _SECONDS_AFTER_A_SIGNAL, _SECONDS_WITH_NO_JOB = 30.0, 5.0, 600.0
# Of the user's WANDB_ variables, any other could redirect the run or add to what is sent.
_LABELS = ("TAGS", "NOTES", "CONFIG_DIR")
_ACCESS = ("API_KEY", "IDENTITY_TOKEN_FILE", "CREDENTIALS_FILE", "BASE_URL", "INSECURE_DISABLE_SSL")


@contextmanager
def mirrored(run: RunFolder, config: WandbConfig, is_finished: bool = False) -> Iterator[None]:
    """Enter it with the lock held, and outside `run.running`, so that the child sees how the job ended.

    Where the run `is_finished`, sending is all that the command has to do, and it may take longer.
    """
    if config.mode == "off":
        yield
        return
    seconds = _SECONDS_WITH_NO_JOB if is_finished else _SECONDS_AFTER_A_JOB
    with ExitStack() as stack:
        child, marker = None, END
        try:
            child = stack.enter_context(_child(run, config))
        except OSError as error:
            log.warning("wandb could not start (%s). %s", describe(error), REMEDY)
        try:
            yield
        except (Stopped, KeyboardInterrupt):  # a scheduler's grace period may be running
            marker, seconds = PREEMPTED, _SECONDS_AFTER_A_SIGNAL
            raise
        finally:
            if child:
                with copied_to(run.log_file):
                    if child.end(marker, seconds) and config.mode == "offline":
                        folder = shlex.quote(str(run.path / "wandb"))
                        log.info("To upload the run: wandb sync %s/offline-run-*", folder)


class _Child:
    def __init__(self, process: subprocess.Popen[bytes], scratch: Path) -> None:
        self._process, self._scratch = process, scratch
        self._faults, self._is_killed = set[str](), False
        self._reader = threading.Thread(target=self._read_messages, daemon=True)
        self._reader.start()

    def end(self, marker: str, seconds: float) -> bool:
        """Whether the child has sent all in time."""
        with suppress(OSError):  # on a full disk, the wait runs out
            (self._scratch / marker).touch()
        if marker == END and self._reader.is_alive():
            log.info("Sending the rest to wandb, for at most %g s.", seconds)
        self._reader.join(seconds)
        if self._reader.is_alive():
            self._warn(f"wandb had not taken everything after {seconds:g} s. {REMEDY}")
        return self._process.returncode == 0

    def kill(self) -> None:
        self._is_killed = True
        if self._process.poll() is None:
            with suppress(psutil.Error):
                kill_descendants(psutil.Process(self._process.pid))
            self._process.kill()
        self._reader.join(_SECONDS_AFTER_A_SIGNAL)

    def _read_messages(self) -> None:
        for line in self._process.stdout or ():
            with suppress(ValueError):  # a line may be cut short by a kill
                message = json.loads(line)
                (self._warn if message["is_warning"] else log.info)(message["text"])
        if (code := self._process.wait()) and not (self._is_killed or (code == 1 and self._faults)):
            self._warn(f"The process that sends to wandb died, with code {code}. {REMEDY}")

    def _warn(self, text: str) -> None:
        """Once for each kind of fault, whose details follow in brackets."""
        if (fault := text.partition("(")[0]) not in self._faults:
            self._faults.add(fault)
            log.warning(text)


def kill_descendants(process: psutil.Process) -> None:
    """wandb's service has a session of its own, and would go on writing in the run folder."""
    for descendant in process.children(recursive=True):
        with suppress(psutil.Error):
            descendant.kill()


@contextmanager
def _child(run: RunFolder, config: WandbConfig) -> Iterator[_Child]:
    with ExitStack() as stack:
        folder, scratch = run.path.resolve(), Path(tempfile.mkdtemp(prefix="tw-"))
        stack.callback(shutil.rmtree, scratch, ignore_errors=True)
        # Online, wandb's own files and logs stay out of the run folder: they name servers and proxies.
        root = folder if config.mode == "offline" else scratch
        arguments = {"run_dir": str(folder), "root": str(root), "config": asdict(config)}
        # The child keeps this hold for good: a signal to the whole job must leave it time to finish.
        with signals_held():
            process = start_child(
                "timbreworks.tracking.process",
                arguments,
                _environment(config, root, scratch),
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                start_new_session=True,  # with no terminal, nothing can prompt
            )
        for pipe in filter(None, (process.stdin, process.stdout)):
            stack.callback(pipe.close)
        child = _Child(process, scratch)
        stack.callback(child.kill)
        yield child


def _environment(config: WandbConfig, root: Path, scratch: Path) -> dict[str, str]:
    kept = {f"WANDB_{name}" for name in (*_LABELS, "ENTITY", *(_ACCESS if config.mode == "online" else ()))}
    inherited = {
        name: value
        for name, value in os.environ.items()
        if name in kept or not name.startswith(("WANDB_", "_WANDB_", "RAY_"))
    }
    return inherited | {
        "WANDB_MODE": config.mode,
        "WANDB_ERROR_REPORTING": "false",
        "WANDB_INIT_TIMEOUT": os.environ.get("WANDB_INIT_TIMEOUT", "20"),
        "WANDB_DATA_DIR": str(root / "wandb"),
        "WANDB_CACHE_DIR": str(scratch),
        "TMPDIR": str(scratch),
        "OMP_NUM_THREADS": "1",
        "CUDA_VISIBLE_DEVICES": "",
    }
