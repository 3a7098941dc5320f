"""One wandb run, kept level with one source.

Online, the server says which step comes next. Offline there is nobody to ask, and a kill loses an unknown
part of wandb's file. So an offline run is written anew under the same id, and always holds each step once.
"""

import hashlib
import os
import secrets
import shutil
from dataclasses import dataclass
from pathlib import Path

import wandb

from timbreworks.files import write_json
from timbreworks.text_files import read_versioned
from timbreworks.tracking.config import WandbConfig
from timbreworks.tracking.sources import Source, Values
from timbreworks.tracking.values import for_wandb, model_artifact

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Destination:
    config: WandbConfig
    root: Path  # wandb keeps its files in `wandb/` under this

    @property
    def is_offline(self) -> bool:
        return self.config.mode == "offline"


class Mirror:
    def __init__(self, source: Source, name: str, to: Destination, leader: "Mirror | None" = None) -> None:
        self.source, self.name, self._to = source, name, to
        self._job_folder = (leader.source if leader else source).folder
        self._state_file = source.folder / "wandb" / "state.json"
        if not self._state_file.exists():
            self._write_state(secrets.token_hex(6), None)
        state = read_versioned(self._state_file, FORMAT_VERSION)
        self.id, self._sent = state["id"], state["sent"]
        own_group = f"{name[:100]}-{self.id}" if source.leads_group else None
        self.group: str | None = leader.group if leader else own_group
        self.run: wandb.Run | None = None
        self._model: wandb.Artifact | None = None
        self._settings: Values = {}
        self._stamp, self._first_step, self._next_step = "", 0, 0

    def is_level(self) -> bool:
        """Whether an earlier pass, or an earlier command, has sent all that the source holds."""
        if self.run or self._sent != self._current_stamp():
            return False
        return not self._to.is_offline or bool(self._offline_folders())

    def send_news(self) -> None:
        self._stamp = self._current_stamp()  # taken first, so that what arrives meanwhile is still owed
        run = self.run = self.run or self._open()
        if (settings := self.source.settings()) != self._settings:
            run.config.update(settings, allow_val_change=True)
            self._settings = settings
        for step, values in self.source.rows(self._next_step):
            if step >= self._next_step:
                run.log(for_wandb(values), step=step)
                self._next_step = step + 1

    def send_exhibits(self) -> None:
        if not self.run:
            return
        exhibits = for_wandb(self.source.exhibits())
        # wandb makes panels for what is in the history. Its last step is open only if this process began
        # it, and a further one would take the place of an extended run's next.
        if exhibits and (self._next_step > self._first_step or self._first_step == 0):
            self.run.log(exhibits, step=max(self._next_step - 1, 0))
        else:
            self.run.summary.update(exhibits)
        if model := self.source.model():
            self._model = self.run.log_artifact(model_artifact(model, self.id))

    def close(self, is_whole: bool) -> None:
        """Returns once all has been written or uploaded."""
        if not self.run:
            return
        summary = self.source.summary()
        self.run.summary.update(for_wandb(summary))
        if summary["status"] not in ("finished", "pruned", "failed"):
            self.run.mark_preempting()
        self.run.finish(exit_code=int(summary["status"] not in ("finished", "pruned")))
        self.run = None
        if self._model is not None and not self._to.is_offline:
            self._model.wait()  # raises for a refused upload, which would else pass in silence
        self._sent = self._stamp if is_whole else None
        self._write_state(self.id, self._sent)

    def _open(self) -> wandb.Run:
        self._write_state(self.id, None)
        config, stale = self._to.config, self._offline_folders()
        run = wandb.init(
            id=self.id,
            resume=None if self._to.is_offline else "allow",
            mode="offline" if self._to.is_offline else "online",
            project=config.project,
            entity=config.entity,
            name=self.name,
            group=self.group,
            job_type=self.source.job_type(),
            dir=self._to.root,
            reinit="create_new",
        )
        # A link into our temporary folder would be left dangling, which makes copying the run folder fail.
        Path(run.settings.log_dir, "debug-core.log").unlink(missing_ok=True)
        if self.source.folder == self._job_folder:  # only a group's leader has tables, which are staged here
            stale.append(self._job_folder / "wandb" / "artifacts")
        for folder in stale:
            shutil.rmtree(folder, ignore_errors=True)
        self._first_step = self._next_step = run.step
        self._settings = {}
        self.source.start_again()
        return run

    def _offline_folders(self) -> list[Path]:
        return list((self._job_folder / "wandb").glob(f"offline-run-*-{self.id}*"))

    def _current_stamp(self) -> str:
        """An offline run names its artifacts' files by whole paths, so a moved folder owes a new one."""
        place = self.source.folder if self._to.is_offline else os.environ.get("WANDB_BASE_URL")
        return hashlib.sha256(repr((self.source.stamp(), self._to.config, place)).encode()).hexdigest()

    def _write_state(self, run_id: str, sent: str | None) -> None:
        write_json(self._state_file, {"format_version": FORMAT_VERSION, "id": run_id, "sent": sent})
