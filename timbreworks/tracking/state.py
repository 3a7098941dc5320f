"""wandb/state.json: which wandb run a folder has, and what the service is known to hold of it."""

import secrets
from dataclasses import asdict, dataclass, field
from pathlib import Path

from timbreworks.files import write_json
from timbreworks.text_files import read_versioned

FORMAT_VERSION = 1
_MARKS_KEPT = 10
Offsets = dict[str, int]  # in bytes, by the names of the log and the system records


def new_id() -> str:
    return secrets.token_hex(6)


@dataclass
class MirrorState:
    id: str = field(default_factory=new_id)
    sent: str | None = None  # the source's fingerprint, once all of it has been accepted
    group: str | None = None
    # The server tells only which step it wants next. Once that is a mark's step, it also has those bytes.
    marks: list[tuple[int, Offsets]] = field(default_factory=list)

    @classmethod
    def read(cls, file: Path) -> "MirrorState":
        if not file.exists():
            return cls()
        stored = read_versioned(file, FORMAT_VERSION)
        return cls(stored["id"], stored["sent"], stored.get("group"), stored.get("marks", []))

    def write(self, file: Path) -> None:
        write_json(file, {"format_version": FORMAT_VERSION, **asdict(self)})

    def mark(self, step: int, offsets: Offsets) -> None:
        """The oldest stays, for a network that has been down since."""
        self.marks = [*self.marks[:1], *self.marks[1:][-_MARKS_KEPT:], (step, dict(offsets))]

    def rewind(self, next_step: int) -> Offsets:
        """Drop the marks that the server has not reached, and give the offsets to go on from."""
        self.marks = [mark for mark in self.marks if next_step and mark[0] <= next_step][-1:]
        return dict(self.marks[0][1]) if self.marks else {}
