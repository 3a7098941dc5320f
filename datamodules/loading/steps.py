"""Batches as a pure function of the seed and the step, so there is no data state to save or lose."""

import functools
import time
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningDataModule

from datamodules.loading.config import DataConfig
from datamodules.ordered import ordered_map
from datamodules.splits import Parts
from datamodules.storage.dataset import Item

Example = dict[str, np.ndarray]
_GPU_WORKERS = 4
# Keeps the two uses of one seed apart.
_ORDER, _EXAMPLE = 0, 1


@dataclass
class Share:
    """This rank's rows of one accumulated piece of the global batch."""

    tensors: dict[str, torch.Tensor]
    first_row: int
    piece_rows: int  # on all ranks together


@dataclass
class Batch:
    step: int  # counted from 1
    shares: list[Share]
    waited_seconds: float = 0.0


class StepDataModule(LightningDataModule):
    """The training clips form one endless stream of shuffled epochs, and step n takes its nth batch.

    A subclass says how an item becomes an example. `steps` is set before fitting.
    """

    def __init__(self, parts: Parts, config: DataConfig, seed: int, accumulate: int) -> None:
        super().__init__()
        self.parts, self.config, self.seed = parts, config, seed
        self.steps = range(0)
        self._pieces = np.array_split(np.arange(config.batch_size), accumulate)

    def training_example(self, item: Item, random: np.random.Generator) -> Example:
        raise NotImplementedError

    def validation_example(self, item: Item) -> Any:
        raise NotImplementedError

    def items_at(self, step: int) -> list[Item]:
        """The global batch of a step."""
        return self.nth_batch(self.parts.train, step - 1)

    def nth_batch(self, items: Sequence[Item], number: int) -> list[Item]:
        count, first = len(items), number * self.config.batch_size
        places = (divmod(position, count) for position in range(first, first + self.config.batch_size))
        return [items[_shuffled(self.seed, epoch, count)[at]] for epoch, at in places]

    def batch(self, step: int, rank: int = 0, ranks: int = 1) -> Batch:
        items, shares = self.items_at(step), []
        for piece in self._pieces:
            rows = np.array_split(piece, ranks)[rank]
            examples = [
                self.training_example(items[row], np.random.default_rng([_EXAMPLE, self.seed, step, row]))
                for row in rows
            ]
            shares.append(Share(_stacked(examples), int(rows[0] - piece[0]), len(piece)))
        return Batch(step, shares)

    def train_dataloader(self) -> "_Batches":
        return _Batches(self)

    def validation_examples(self) -> Generator[Any, None, None]:
        """This rank's own items. None is repeated to even the ranks out, so each counts once."""
        rank, ranks, workers = self.place()
        return ordered_map(self.validation_example, self.parts.validation[rank::ranks], workers)

    def place(self) -> tuple[int, int, int]:
        """The rank, the number of ranks, and how many threads load for this one."""
        if self.trainer is None:
            return 0, 1, self.config.workers or 0
        # On a CPU, loading threads would only take cores from the model.
        usual = _GPU_WORKERS if self.trainer.strategy.root_device.type == "cuda" else 0
        workers = usual if self.config.workers is None else self.config.workers
        return self.trainer.global_rank, self.trainer.world_size, workers


class _Batches:
    def __init__(self, source: StepDataModule) -> None:
        self._source = source

    def __len__(self) -> int:
        return len(self._source.steps)

    def __iter__(self) -> Iterator[Batch]:
        rank, ranks, workers = self._source.place()
        load = functools.partial(self._source.batch, rank=rank, ranks=ranks)
        with closing(ordered_map(load, self._source.steps, workers)) as batches:
            asked = time.perf_counter()
            for batch in batches:
                batch.waited_seconds = time.perf_counter() - asked
                yield batch
                asked = time.perf_counter()


@functools.lru_cache(maxsize=64)
def _shuffled(seed: int, epoch: int, count: int) -> np.ndarray:
    return np.random.default_rng([_ORDER, seed, epoch]).permutation(count)


def _stacked(examples: Sequence[Example]) -> dict[str, torch.Tensor]:
    return {name: torch.from_numpy(np.stack([example[name] for example in examples])) for name in examples[0]}
