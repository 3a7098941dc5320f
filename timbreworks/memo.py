"""Keeping costly things from one job to the next."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Value = TypeVar("Value")


class Memo:
    """Each slot holds only its latest value, so memory does not grow with the number of jobs."""

    def __init__(self) -> None:
        self._slots: dict[Hashable, tuple[Any, Any]] = {}

    def get(self, slot: Hashable, key: Any, build: Callable[[], Value]) -> Value:
        """`key` must hold all that the value depends on."""
        if slot not in self._slots or self._slots[slot][0] != key:
            self._slots.pop(slot, None)  # first, so that two never stand in memory together
            self._slots[slot] = key, build()
        return self._slots[slot][1]

    def forget(self, subject: object) -> None:
        """Drops every slot whose name is a tuple that holds this object."""
        for slot in [slot for slot in self._slots if isinstance(slot, tuple) and subject in slot]:
            del self._slots[slot]
