"""Listening tests on disk: a folder each, with its design, its clips, and a file for every answer."""

import re
import secrets
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from timbreworks.dashboard.catalogue import NotFound
from timbreworks.errors import InputError
from timbreworks.files import write_json
from timbreworks.text_files import read_versioned

FORMAT_VERSION = 1
RATINGS, LINE_UP = "ratings", "line-up"
ORIGINAL = "Original"  # as a system's name
SCALE = range(1, 6)
_DESIGN = "test.json"


@dataclass(frozen=True)
class Stimulus:
    file: int  # clips/N.wav
    system: str
    clip: str


@dataclass(frozen=True)
class Group:
    """An original, where it is known, and what was made from it."""

    original: Stimulus | None
    outputs: list[Stimulus]


@dataclass(frozen=True)
class ListeningTest:
    folder: Path
    title: str
    study: str
    created: str
    key: str  # the secret in the listeners' link
    seed: str  # never shown, or a listener could work the order out
    loudness_lufs: float
    groups: list[Group]

    @property
    def id(self) -> str:
        return self.folder.name

    def audio(self, stimulus: Stimulus) -> Path:
        return self.folder / "clips" / f"{stimulus.file:d}.wav"

    def save(self) -> None:
        fields = {name: value for name, value in asdict(self).items() if name != "folder"}
        write_json(self.folder / _DESIGN, {"format_version": FORMAT_VERSION, **fields})

    def has_answer(self, listener: str, number: int) -> bool:
        return self._answer_file(listener, number).exists()

    def save_answer(self, listener: str, number: int, answer: dict[str, Any]) -> None:
        """A form that is sent twice counts once."""
        if not self.has_answer(listener, number):
            record = {
                "format_version": FORMAT_VERSION,
                "listener": listener,
                "question": number,
                "time": now(),
            }
            write_json(self._answer_file(listener, number), record | answer)

    def answers(self) -> tuple[list[dict[str, Any]], list[str]]:
        """Those that can be read, and what is wrong with the others."""
        answers, problems = [], []
        for path in sorted(self.folder.glob("answers/*.json")):
            try:
                answer = read_versioned(path, FORMAT_VERSION)
                if not self._is_whole(answer):
                    raise InputError(f"{path} is damaged. Restore or delete it.")
                answers.append(answer)
            except InputError as error:
                problems.append(str(error))
        return answers, problems

    def _is_whole(self, answer: dict[str, Any]) -> bool:
        if not all(isinstance(answer.get(name), str) for name in ("listener", "system", "clip")):
            return False
        if self.study == RATINGS:
            return answer.get("quality") in SCALE and answer.get("match", 0) in (*SCALE, None)
        offered = answer.get("offered")
        return isinstance(offered, list) and answer["system"] in offered and {*map(type, offered)} == {str}

    def _answer_file(self, listener: str, number: int) -> Path:
        return self.folder / "answers" / f"{listener}-{number:04d}.json"


class ListeningTests:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    @classmethod
    def beside(cls, root: Path) -> "ListeningTests":
        """In the root, unless that is a run folder or lies in one, where only the run may write."""
        root = root.resolve()
        runs = [folder for folder in (root, *root.parents) if (folder / "run.json").exists()]
        return cls((runs[-1].parent if runs else root) / "listening-tests")

    def new_folder(self) -> Path:
        return self.folder / f"{now()[:10]}-{secrets.token_hex(4)}"

    def read_all(self) -> tuple[list[ListeningTest], list[str]]:
        """Those that can be read, newest first, and what is wrong with the others."""
        tests, problems = [], []
        for path in self.folder.glob(f"*/{_DESIGN}"):
            try:
                tests.append(_read(path))
            except InputError as error:
                problems.append(str(error))
        return sorted(tests, key=lambda test: test.created, reverse=True), problems

    def find(self, test_id: str) -> ListeningTest:
        return _only([test for test in self.read_all()[0] if test.id == test_id])

    def opened_by(self, key: str) -> ListeningTest:
        return _only([t for t in self.read_all()[0] if secrets.compare_digest(t.key.encode(), key.encode())])


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def _only(tests: list[ListeningTest]) -> ListeningTest:
    if not tests:
        raise NotFound("There is no such listening test. Check the link.")
    return tests[0]


def _read(path: Path) -> ListeningTest:
    if not re.fullmatch(r"[\w-]+", path.parent.name, re.ASCII):
        raise InputError(f"{path.parent} cannot be part of a link. Name it with letters, digits and hyphens.")
    design = read_versioned(path, FORMAT_VERSION)
    try:
        if design["study"] not in (RATINGS, LINE_UP):
            raise ValueError
        groups = [
            Group(
                group["original"] and Stimulus(**group["original"]), [Stimulus(**s) for s in group["outputs"]]
            )
            for group in design["groups"]
        ]
        title, study, created, key, seed = (
            str(design[name]) for name in ("title", "study", "created", "key", "seed")
        )
        return ListeningTest(
            path.parent, title, study, created, key, seed, float(design["loudness_lufs"]), groups
        )
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{path} is damaged. Restore the file.") from None
