"""The calls to wandb. A `Mirror` keeps one wandb run in sync with one source.

Online, the server says which step comes next. Offline there is nobody to ask, and a kill loses an unknown
part of wandb's file. So an offline run is written anew under the same id, and always holds each step once.
"""

import hashlib
import os
import re
import shutil
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import wandb
from wandb.errors import CommError

from timbreworks.runs.provenance import scrubbed
from timbreworks.tracking.config import WandbConfig
from timbreworks.tracking.internals import FailedUploads, log_system
from timbreworks.tracking.sources import LazyImage, Source, Table, Values
from timbreworks.tracking.state import MirrorState, Offsets

_DELETED = re.compile("HTTP 409|previously created and deleted")
_SECONDS_BETWEEN_MARKS = 60
_CLOSED_AT_ONCE = 8  # online, a run's end is mostly a wait for the server
# Nothing but the run folder is sent. Some of these would also ask a cloud's metadata address who it is.
PRIVATE_SETTINGS = {
    "console": "off",
    "disable_code": True,
    "disable_git": True,
    "sagemaker_disable": True,
    "save_code": False,
    "silent": True,
    "symlink": False,
    "use_dot_wandb": False,
    "x_disable_machine_info": True,
    "x_disable_meta": True,
    "x_disable_stats": True,
    "x_save_requirements": False,
}


class NotAccepted(Exception):
    """The service has refused some of a run's data, or wandb has given up on it."""


@dataclass(frozen=True)
class Destination:
    config: WandbConfig
    root: Path  # wandb keeps its files in `wandb/` under this
    warn: Callable[[str], None]

    @property
    def is_offline(self) -> bool:
        return self.config.mode == "offline"


class Mirror:
    def __init__(self, source: Source, name: str, to: Destination, leader: "Mirror | None" = None) -> None:
        self.source, self.name, self._to, self._leader = source, name, to, leader
        self._job_folder = (leader.source if leader else source).folder
        self._state_file = source.folder / "wandb" / "state.json"
        self._pending_media = source.folder / "wandb" / "pending"
        self._state = MirrorState.read(self._state_file)
        if leader and self._state.group not in (None, leader.group):  # the leader has become a new run
            self._state = MirrorState()
        self.run: wandb.Run | None = None
        self._failures: FailedUploads | None = None
        self._settings: Values = {}
        self._offsets: Offsets = {}
        self._fingerprint, self._first_step, self._next_step, self._mark_due = "", 0, 0, 0.0

    @property
    def group(self) -> str | None:
        if self._leader:
            return self._leader.group
        return f"{self.name[:100]}-{self._state.id}" if self.source.leads_group else None

    def is_synced(self) -> bool:
        """Whether an earlier pass, or an earlier command, has sent all that the source holds."""
        if self.run or self._state.sent != self._current_fingerprint():
            return False
        return not self._to.is_offline or bool(self._offline_folders())

    def log_steps(self) -> None:
        # Taken first, so that what arrives meanwhile is sent next time.
        self._fingerprint = self._current_fingerprint()
        run = self.run = self.run or self._open()
        if (settings := self.source.settings()) != self._settings:
            run.config.update(settings, allow_val_change=True)
            self._settings = settings
        self._log_console_and_system(run)
        for step, values in self.source.rows(self._next_step):
            if step >= self._next_step:
                run.log(_wandb_types(values), step=step)
                self._next_step = step + 1

    def log_media(self) -> None:
        if not self.run:
            return
        media = _wandb_types(self.source.media())
        # wandb makes panels for what is in the history. Its last step is open only if this process began
        # it, and a further one would take the place of an extended run's next.
        if media and (self._next_step > self._first_step or self._first_step == 0):
            self.run.log(media, step=max(self._next_step - 1, 0))
        else:
            self.run.summary.update(media)
        if self._to.config.log_model and (model := self.source.model()):
            self.run.log_artifact(_model_artifact(model, self._state.id))

    def check_accepted(self) -> None:
        if self._failures and (failure := self._failures.first()):
            raise NotAccepted(failure)

    def close(self, is_complete: bool) -> None:
        """Returns once all has been written, or uploaded and accepted."""
        if not self.run:
            return
        summary = self.source.summary()
        self.run.summary.update(_wandb_types(summary))
        if summary["status"] not in ("finished", "pruned", "failed"):
            self.run.mark_preempting()
        self.run.finish(exit_code=int(summary["status"] not in ("finished", "pruned")))
        self.run = None
        self.check_accepted()
        self._failures = None
        self._state.sent = self._fingerprint if is_complete else None
        if not self._to.is_offline:
            self._state.marks = [(self._next_step, self._offsets)]
            shutil.rmtree(self._pending_media, ignore_errors=True)
        self._state.write(self._state_file)

    def _log_console_and_system(self, run: wandb.Run) -> None:
        for line in self.source.console(self._offsets):
            run.write_logs(line)
        for seconds, values in self.source.system(self._offsets):
            log_system(run, seconds, values)
        if not self._to.is_offline and time.monotonic() > self._mark_due:
            self._state.mark(self._next_step + 1, self._offsets)  # any later step travels behind them
            self._state.write(self._state_file)
            self._mark_due = time.monotonic() + _SECONDS_BETWEEN_MARKS

    def _open(self) -> wandb.Run:
        self._state.sent, self._state.group = None, self.group
        self._state.write(self._state_file)
        stale = self._offline_folders()
        try:
            run = self._init()
        except CommError as error:
            if not _DELETED.search(str(error)):
                raise
            run = self._init_anew()
        # A link into our temporary folder would be left dangling, which makes copying the run folder fail.
        Path(run.settings.log_dir, "debug-core.log").unlink(missing_ok=True)
        if self.source.folder == self._job_folder:  # only a group's leader has tables, which are staged here
            stale.append(self._job_folder / "wandb" / "artifacts")
        for folder in stale:
            shutil.rmtree(folder, ignore_errors=True)
        if run.resumed:  # `step` says 0 until something is logged, even if that is dropped as too early
            run.log({}, step=0)
        self._first_step = self._next_step = run.step
        self._settings, self._offsets = {}, {}
        self.source.rewind()
        if not self._to.is_offline:
            self._failures, self._offsets = FailedUploads(run), self._state.rewind(run.step)
            self._keep_media_until_accepted(run)
        return run

    def _init(self) -> wandb.Run:
        return wandb.init(
            id=self._state.id,
            resume=None if self._to.is_offline else "allow",
            mode="offline" if self._to.is_offline else "online",
            project=self._to.config.project,
            entity=self._to.config.entity,
            name=self.name,
            group=self.group,
            job_type=self.source.job_type(),
            dir=self._to.root,
            reinit="create_new",
        )

    def _init_anew(self) -> wandb.Run:
        """The id of a deleted run can never be used again."""
        deleted, self._state = self._state.id, MirrorState()
        self._state.group = self.group
        run = self._init()
        self._state.write(self._state_file)
        self._to.warn(f"A run was deleted on wandb ({deleted}), so it is sent again, whole, as a new run.")
        return run

    def _keep_media_until_accepted(self, run: wandb.Run) -> None:
        """The server may have a step and not its sounds. That step is not logged again, but they are sent."""
        if not run.step:
            shutil.rmtree(self._pending_media, ignore_errors=True)
        self._pending_media.mkdir(exist_ok=True)
        (media := Path(run.dir, "media")).symlink_to(self._pending_media)
        for file in media.rglob("*"):
            if file.is_file():
                run.save(file, base_path=run.dir, policy="now", glob=False)

    def _offline_folders(self) -> list[Path]:
        return list((self._job_folder / "wandb").glob(f"offline-run-*-{self._state.id}*"))

    def _current_fingerprint(self) -> str:
        """An offline run names its artifacts' files by whole paths, so a moved folder needs a new one."""
        place = self.source.folder if self._to.is_offline else os.environ.get("WANDB_BASE_URL")
        return hashlib.sha256(repr((self.source.fingerprint(), self._to.config, place)).encode()).hexdigest()


class Group:
    """A job's wandb runs: its own, and one for each of its trials or folds."""

    def __init__(self, source: Source, to: Destination) -> None:
        wandb.setup(wandb.Settings.model_validate(PRIVATE_SETTINGS))
        name = source.folder.name.encode("utf-8", "replace").decode()
        self.leader, self._to = Mirror(source, name, to), to
        self._members: dict[str, Mirror] = {}

    def log_steps(self, should_stop: Callable[[], bool]) -> None:
        """`should_stop` is asked between members, of which thousands may be waiting."""
        # Online, the leader is always opened: that shows a bad key at once, and the server knows best.
        if not (self._to.is_offline and self.leader.is_synced()):
            self.leader.log_steps()
        self._log_members(should_stop, is_last=False)
        if not should_stop():  # `finish` first sends what it can
            for mirror in (self.leader, *self._members.values()):
                mirror.check_accepted()

    def finish(self, is_preempted: bool) -> None:
        """The leader goes first, since time may run out and it holds the model and the table."""
        if not (self._to.is_offline and self.leader.is_synced()):
            self.leader.log_steps()
        if is_preempted:
            _close([mirror for mirror in (self.leader, *self._members.values()) if mirror.run], False)
            return
        with ExitStack() as always:  # a refused table or model must not cost the curves
            always.callback(self._log_members, lambda: False, is_last=True)
            always.callback(self.leader.close, is_complete=False)
            self.leader.log_media()
            self.leader.close(is_complete=True)

    def abandon(self) -> None:
        """After a failure, wandb's service takes no more for that run until it has been ended."""
        wandb.teardown(exit_code=1)

    def _log_members(self, should_stop: Callable[[], bool], is_last: bool) -> None:
        ended: list[Mirror] = []
        try:
            for name, source in self.leader.source.members():
                if should_stop():
                    break
                if not source.has_begun() or (mirror := self._member(name, source)).is_synced():
                    continue
                has_ended = is_last or mirror.source.has_ended()
                mirror.log_steps()
                if has_ended:
                    mirror.log_media()
                    ended.append(mirror)
                if len(ended) == _CLOSED_AT_ONCE:
                    _close(ended, True)
                    ended.clear()
        finally:
            _close(ended, True)

    def _member(self, name: str, source: Source) -> Mirror:
        if name not in self._members:
            self._members[name] = Mirror(source, f"{self.leader.name}/{name}", self._to, self.leader)
        return self._members[name]


def _close(mirrors: list[Mirror], is_complete: bool) -> None:
    with ThreadPoolExecutor(_CLOSED_AT_ONCE) as pool:
        list(pool.map(lambda mirror: mirror.close(is_complete), mirrors))


def _wandb_types(values: Values) -> dict[str, Any]:
    return {name: _converted(name, value) for name, value in values.items()}


def _model_artifact(file: Path, run_id: str) -> wandb.Artifact:
    artifact = wandb.Artifact(f"model-{run_id}", type="model")
    # Read in place: wandb would keep two more copies, in folders that a cluster's node takes with it.
    artifact.add_file(str(file), policy="immutable", skip_cache=True)
    return artifact


def _converted(name: str, value: Any) -> Any:
    if isinstance(value, LazyImage):
        # wandb copies the file when it is logged, so the next step's may take its place.
        picture = Path(tempfile.gettempdir(), f"{name}.png")
        value.draw(picture)
        return wandb.Image(str(picture))
    if isinstance(value, Path):
        return wandb.Audio(str(value)) if value.suffix == ".wav" else wandb.Image(str(value))
    if isinstance(value, Table):
        columns: list[Any] = list(dict.fromkeys(column for row in value.rows for column in row))
        cells = [[_converted(column, row.get(column)) for column in columns] for row in value.rows]
        return wandb.Table(columns, cells, allow_mixed_types=True)
    return scrubbed(value) if isinstance(value, str) else value
