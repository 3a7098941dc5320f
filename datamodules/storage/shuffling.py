"""The order of training items: an endless run of shuffled epochs, as a pure function of the seed."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from datamodules.storage.index import Item

_ORDER_STREAM = 0  # keeps this use of the seed apart from the examples' own


class Shuffler:
    """Each epoch holds every item once, whatever the number of ranks.

    By default an epoch is a uniform permutation. With `shuffle_shards`, each micro-batch is divided into
    that many runs of rows, and each run reads its own shuffled shards, one after another. Ranks take runs
    of rows too, so a node needs only its share of the shards, and only a few at a time.
    """

    def __init__(
        self,
        items: Sequence[Item],
        seed: int,
        micro_batch_sizes: Sequence[int],
        shuffle_shards: int | None = None,
    ) -> None:
        self._items, self._seed, self._batch_size = items, seed, sum(micro_batch_sizes)
        self._permutations: dict[int, np.ndarray] = {}
        self._by_shard: dict[str, list[int]] = defaultdict(list)
        if shuffle_shards:
            readers = min(shuffle_shards, *filter(None, micro_batch_sizes))
            self._reader_of_row = np.concatenate([_runs(size, readers) for size in micro_batch_sizes])
            for number, item in enumerate(items):
                self._by_shard[item.shard].append(number)
        self._shard_items = {name: [items[n] for n in numbers] for name, numbers in self._by_shard.items()}

    def batch(self, number: int) -> list[Item]:
        """The global batch of that number, counted from 0."""
        first = number * self._batch_size
        places = (divmod(position, len(self._items)) for position in range(first, first + self._batch_size))
        return [self._items[self._permutation(epoch)[at]] for epoch, at in places]

    def partners(self, item: Item) -> Sequence[Item]:
        """The items that may be mixed with this one without the need for another shard."""
        return self._shard_items.get(item.shard, self._items)

    def _permutation(self, epoch: int) -> np.ndarray:
        if (order := self._permutations.get(epoch)) is None:
            order = self._shuffle(epoch)
            # Prefetching may be an epoch ahead of loading.
            self._permutations = dict(list(self._permutations.items())[-2:]) | {epoch: order}
        return order

    def _shuffle(self, epoch: int) -> np.ndarray:
        count, random = len(self._items), np.random.default_rng([_ORDER_STREAM, self._seed, epoch])
        if not self._by_shard:
            return random.permutation(count)
        shards = list(self._by_shard.values())
        sequence = np.concatenate([random.permutation(shards[n]) for n in random.permutation(len(shards))])
        readers = self._reader_of_row[(epoch * count + np.arange(count)) % self._batch_size]
        order = np.empty(count, int)
        order[np.argsort(readers, kind="stable")] = sequence
        return order


def _runs(rows: int, count: int) -> np.ndarray:
    """Each row's run, when the rows are divided as `numpy.array_split` divides them among ranks."""
    return np.repeat(np.arange(count), [len(run) for run in np.array_split(np.arange(rows), count)])
