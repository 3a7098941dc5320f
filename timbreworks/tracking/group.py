"""A job's wandb runs: its own, and one for each of its trials or folds."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import wandb

from timbreworks.tracking.mirror import Destination, Mirror
from timbreworks.tracking.sources import Source

_CLOSED_AT_ONCE = 8  # online, a run's end is mostly a wait for the server
# Nothing but the run folder is sent. Some of these would also ask a cloud's metadata address who it is.
_NOTHING_ELSE = {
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


class Group:
    def __init__(self, source: Source, to: Destination) -> None:
        wandb.setup(wandb.Settings.model_validate(_NOTHING_ELSE))
        name = source.folder.name.encode("utf-8", "replace").decode()
        self.leader, self._to = Mirror(source, name, to), to
        self._members: dict[str, Mirror] = {}

    def send_news(self, gives_way: Callable[[], bool]) -> None:
        """`gives_way` is asked between members, of which thousands may be owed."""
        # Online, the leader is always opened: that shows a bad key at once, and the server knows best.
        if not (self._to.is_offline and self.leader.is_level()):
            self.leader.send_news()
        self._send_members(gives_way, is_last=False)

    def finish(self, in_a_hurry: bool) -> None:
        """The leader goes first, since time may run out and it holds the model and the table."""
        if not (self._to.is_offline and self.leader.is_level()):
            self.leader.send_news()
        if in_a_hurry:
            _close([mirror for mirror in (self.leader, *self._members.values()) if mirror.run], False)
            return
        with ExitStack() as in_any_case:  # a refused table or model must not cost the curves
            in_any_case.callback(self._send_members, lambda: False, is_last=True)
            in_any_case.callback(self.leader.close, is_whole=False)
            self.leader.send_exhibits()
            self.leader.close(is_whole=True)

    def abandon(self) -> None:
        """After a failed start, wandb's service refuses the same id until it has been ended."""
        wandb.teardown(exit_code=1)

    def _send_members(self, gives_way: Callable[[], bool], is_last: bool) -> None:
        ended: list[Mirror] = []
        try:
            for name, source in self.leader.source.members():
                if gives_way():
                    break
                if not source.has_begun() or (mirror := self._member(name, source)).is_level():
                    continue
                has_ended = is_last or mirror.source.has_ended()
                mirror.send_news()
                if has_ended:
                    mirror.send_exhibits()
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


def _close(mirrors: list[Mirror], is_whole: bool) -> None:
    with ThreadPoolExecutor(_CLOSED_AT_ONCE) as pool:
        list(pool.map(lambda mirror: mirror.close(is_whole), mirrors))
