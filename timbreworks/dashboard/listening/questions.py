"""What one listener is asked, in an order of their own that outlasts a restart."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from timbreworks.dashboard.listening.storage import RATINGS, SCALE, ListeningTest, Stimulus
from timbreworks.errors import InputError

_MAX_IN_A_LINE_UP = 6  # as in the paper
Item = TypeVar("Item")


@dataclass(frozen=True)
class Question:
    clips: list[Stimulus]  # a line-up, or else the clip to rate and then any original to hold it against


def questions_for(test: ListeningTest, listener: str) -> list[Question]:
    questions, seed = [], f"{test.seed} {listener}"
    for number, group in enumerate(test.groups):
        originals = [group.original] if group.original else []
        if test.study == RATINGS:  # an original is rated blind too, which shows the top of the scale
            questions += [Question([clip, *originals]) for clip in [*group.outputs, *originals]]
        else:
            others = _shuffled(group.outputs, f"{seed} others {number}")[: _MAX_IN_A_LINE_UP - 1]
            questions.append(Question(_shuffled([*originals, *others], f"{seed} places {number}")))
    return _shuffled(questions, seed)


def answer_from(test: ListeningTest, question: Question, form: Mapping[str, str]) -> dict[str, Any]:
    if test.study == RATINGS:
        rated, match = question.clips[0], _chosen(form, "match", SCALE) if len(question.clips) > 1 else None
        return {
            "system": rated.system,
            "clip": rated.clip,
            "quality": _chosen(form, "quality", SCALE),
            "match": match,
        }
    picked = question.clips[_chosen(form, "original", range(len(question.clips)))]
    return {"system": picked.system, "clip": picked.clip, "offered": [clip.system for clip in question.clips]}


def _chosen(form: Mapping[str, str], name: str, allowed: range) -> int:
    if form.get(name, "") not in map(str, allowed):
        raise InputError("A question has no answer. Go back, and choose one.")
    return int(form[name])


def _shuffled(items: list[Item], seed: str) -> list[Item]:
    """By hash, since `random` may shuffle otherwise in another Python, under a test that is half done."""
    places = sorted(range(len(items)), key=lambda place: hashlib.sha256(f"{seed} {place}".encode()).digest())
    return [items[place] for place in places]
