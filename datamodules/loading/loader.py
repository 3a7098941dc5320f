"""The DataLoader behind every data module: its sampler names a whole batch, and a worker makes it."""

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from torch.utils.data import DataLoader, Dataset, DistributedSampler

from timbreworks.errors import TimbreworksError
from timbreworks.signals import STOP_SIGNALS

Batch = dict[str, Any]  # tensors with a row for each example, and a few plain values
Key = tuple[Any, ...]
_BATCHES_AHEAD = 4  # for each worker


class MicroBatch(NamedTuple):
    """One rank's rows of one of the `trainer.accumulate` parts of a global batch."""

    start: int  # in this rank's tensors
    rows: int
    first_row: int  # among the rows of all ranks
    global_rows: int
    is_padding: bool = False  # the rank has no rows of its own, and this one counts for nothing


class BatchInfo:
    """Where a training batch stands. Lightning would copy a dataclass field by field at every step."""

    def __init__(self, step: int, micro_batches: list[MicroBatch]) -> None:
        self.step, self.micro_batches = step, micro_batches
        self.requested_at, self.wait_seconds = time.perf_counter(), 0.0


class BatchLoader(DataLoader[Batch]):
    """Gives `load(*key)` for each of `keys()`, and tells `on_step` of each training batch that it gives."""

    def __init__(
        self,
        load: Callable[..., Batch],
        keys: Callable[[], Iterator[Key]],
        length: Callable[[], int],
        on_step: Callable[[int], None] | None,
        workers: int,
        pin_memory: bool,
    ) -> None:
        super().__init__(
            _Batches(load, length()),
            batch_size=None,
            sampler=_RankSampler(keys, length),
            collate_fn=_unchanged,
            num_workers=workers,
            pin_memory=pin_memory,
            worker_init_fn=_follow_the_rank,
            prefetch_factor=_BATCHES_AHEAD if workers else None,
            persistent_workers=bool(workers and on_step),
        )
        self._on_step = on_step

    def __iter__(self) -> Any:
        requested_at = time.perf_counter()
        for batch in super().__iter__():
            if isinstance(batch, TimbreworksError):
                raise batch
            if self._on_step:
                info = batch["info"]
                info.requested_at, info.wait_seconds = requested_at, time.perf_counter() - requested_at
                self._on_step(info.step)
            yield batch
            requested_at = time.perf_counter()

    def state_dict(self) -> dict[str, Any]:
        """The checkpoint has the position. This tells Lightning that a resume within an epoch is safe."""
        return {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        pass


class _Batches(Dataset[Batch]):
    def __init__(self, load: Callable[..., Batch], length: int) -> None:
        self._load, self._length = load, length

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, key: Key) -> Any:
        try:
            return self._load(*key)
        except TimbreworksError as error:  # raised in a worker, its message would gain a traceback
            return error


class _RankSampler(DistributedSampler[Any]):
    """The keys are one rank's already. As a DistributedSampler, Lightning does not divide them again."""

    def __init__(self, keys: Callable[[], Iterator[Key]], length: Callable[[], int]) -> None:
        self._keys, self._length = keys, length

    def __len__(self) -> int:
        return self._length()

    def __iter__(self) -> Iterator[Key]:
        return self._keys()


def _unchanged(batch: Any) -> Any:
    return batch


def _follow_the_rank(worker: int) -> None:
    """A worker outlasts the signals that ask a job to save, and ends the moment that its rank does.

    It has inherited the run folder's lock, so it must not linger. Only its rank's SIGTERM ends it sooner.
    """

    def exit_with_the_rank() -> None:
        if rank := multiprocessing.parent_process():
            rank.join()
            os._exit(0)

    def exit_when_terminated() -> None:
        while signal.sigwaitinfo([signal.SIGTERM]).si_pid != os.getppid():
            pass
        os._exit(0)

    if hasattr(signal, "sigwaitinfo"):  # macOS lacks it
        signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
        threading.Thread(target=exit_when_terminated, daemon=True).start()
    threading.Thread(target=exit_with_the_rank, daemon=True).start()
