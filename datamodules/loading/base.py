"""The LightningDataModule that every task builds on. A batch is a pure function of the seed and the step."""

import functools
import zlib
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from pytorch_lightning import LightningDataModule
from torch.utils.data import DataLoader

from datamodules.loading.chunks import evenly_spread
from datamodules.loading.crops import Cropper
from datamodules.loading.loader import Batch, BatchInfo, BatchLoader, MicroBatch
from datamodules.splits import Splits
from datamodules.storage.dataset import Dataset, Item
from datamodules.storage.shuffling import Shuffler
from timbreworks.errors import InputError
from timbreworks.hardware import usable_cores
from timbreworks.progress import log

Example = dict[str, Any]  # NumPy arrays and numbers
_GPU_WORKERS = 4
_EXAMPLE_STREAM = 1  # keeps this use of the seed apart from the shuffler's


class AudioDataModule(LightningDataModule):
    """The base LightningDataModule. A subclass writes :meth:`training_example`.

    The training clips form one endless stream of shuffled epochs, and step n takes its nth batch. So the
    position in the data is one number, and no batch depends on the ranks, the workers or the cache.

    Attributes:
        config: The task's settings.
        dataset: The prepared dataset.
        splits: Its items, as ``train``, ``validation`` and ``test``. An item has ``label``, ``source``,
            ``seconds`` and ``sample_rate``.
        classes: The dataset's classes.
    """

    validation_batch_size = 16

    def __init__(self, config: Any, dataset: Dataset, splits: Splits, classes: list[str]) -> None:
        super().__init__()
        self.config, self.dataset, self.splits, self.classes = config, dataset, splits, classes
        self.steps_per_epoch = max(1, round(len(splits.train) / config.data.batch_size))
        self.step = 0  # of the last batch that the training loader gave
        self.shuffle_shards = config.data.shuffle_shards or dataset.default_shuffle_shards(
            config.trainer.nodes, len(self._groups)
        )
        self._micro_batch_rows = np.array_split(np.arange(config.data.batch_size), config.trainer.accumulate)

    def training_example(self, item: Item, random: np.random.Generator) -> Example:
        """Return one row of a batch, as a dict of arrays and numbers. Draw all randomness from ``random``."""
        raise NotImplementedError

    def validation_example(self, item: Item) -> Example:
        """One row of a validation, test or prediction batch. By default a fixed training example."""
        return self.training_example(item, np.random.default_rng(zlib.crc32(item.key.encode())))

    def collate(self, examples: Sequence[Example]) -> Batch:
        """Stack rows into a dict of tensors. Override it for rows of unequal length."""
        return {name: torch.from_numpy(np.stack([row[name] for row in examples])) for name in examples[0]}

    def collate_validation(self, examples: Sequence[Example]) -> Batch:
        """The same for validation, test and prediction."""
        return self.collate(examples)

    def validation_group(self, item: Item) -> Hashable:
        """Return a key for the item. Only items with the same key share a validation batch."""
        return None

    def training_groups(self) -> list[list[Item]]:
        """Each batch comes from one group, and the groups take turns."""
        return [self.splits.train]

    def items_to_prefetch(self, item: Item, random: np.random.Generator) -> list[Item]:
        """What `training_example` will read. A remote item that is not listed is downloaded on demand."""
        return [item]

    def cropper(self, sample_rate: int, samples: int, tidy: bool = False) -> Cropper:
        """Make a helper whose ``crop(item, place)`` returns a segment, for a ``place`` from 0 to 1.

        It keeps up to ``data.cache_mb`` of clips in memory.

        Args:
            sample_rate: The segments' rate.
            samples: Their length.
            tidy: Trim each clip's silence, normalise its level and loop it. Otherwise it is padded.
        """
        cache_bytes = self.config.data.cache_mb << 20
        return Cropper(self.dataset, sample_rate, samples, tidy, cache_bytes, self.splits.train)

    def partners(self, item: Item) -> Sequence[Item]:
        """The training items that may be mixed with this one."""
        return self._shufflers[0].partners(item)

    def items_at(self, step: int) -> list[Item]:
        """The global batch of a step, counted from 1."""
        number, group = divmod(step - 1, len(self._shufflers))
        return self._shufflers[group].batch(number)

    def batch(self, step: int, rank: int = 0, ranks: int = 1) -> Batch:
        """Return one rank's rows of the batch of a step, counted from 1."""
        items, (rows, micro_batches) = self.items_at(step), self._rows_of(rank, ranks)
        batch = self.collate([self.training_example(items[row], self._random(step, row)) for row in rows])
        return batch | {"info": BatchInfo(step, micro_batches)}

    def validation_batch(self, items: Sequence[Item]) -> Batch:
        """With each item's file under `source`. It is empty for a rank that has run out of items."""
        if not items:
            return {}
        batch = self.collate_validation([self.validation_example(item) for item in items])
        return batch | {"source": [item.source for item in items]}

    def train_dataloader(self) -> DataLoader[Batch]:
        return self._loader(self.batch, self._training_keys, lambda: self.steps_per_epoch, is_training=True)

    def val_dataloader(self) -> Any:
        items = self.splits.validation
        items = evenly_spread(items, self.config.data.max_validation_clips or len(items))
        return self._evaluation_loader(items) if items else []

    def test_dataloader(self) -> DataLoader[Batch]:
        return self._evaluation_loader(self._test_items())

    def predict_dataloader(self) -> DataLoader[Batch]:
        """The test items. Lightning divides the batches among ranks itself."""
        batches: Any = self._evaluation_batches(self._test_items())
        return DataLoader(batches, batch_size=None, collate_fn=self._prediction_batch)

    def setup(self, stage: str) -> None:
        if stage == "fit" and self.trainer and not self.trainer.global_step:
            self.step = 0

    def position(self) -> dict[str, Any]:
        """For a checkpoint. `seek` takes it."""
        return {"step": self.step, "shuffle_shards": self.shuffle_shards}

    def seek(self, step: int, shuffle_shards: int | None) -> None:
        self.step, self.shuffle_shards = step, shuffle_shards
        vars(self).pop("_shufflers", None)

    def __getstate__(self) -> dict[str, Any]:
        """Where workers are spawned and not forked, they are sent this object, and need no Trainer."""
        return vars(self) | {"trainer": None}

    @functools.cached_property
    def _groups(self) -> list[list[Item]]:
        return self.training_groups()

    @functools.cached_property
    def _shufflers(self) -> list[Shuffler]:
        sizes = [len(rows) for rows in self._micro_batch_rows]
        return [Shuffler(items, self.config.seed, sizes, self.shuffle_shards) for items in self._groups]

    def _random(self, step: int, row: int) -> np.random.Generator:
        return np.random.default_rng([_EXAMPLE_STREAM, self.config.seed, step, row])

    def _rows_of(self, rank: int, ranks: int) -> tuple[list[int], list[MicroBatch]]:
        """A rank that is left without a row takes one as padding, since it must join every collective."""
        rows: list[int] = []
        micro_batches = []
        for global_rows in self._micro_batch_rows:
            own = np.array_split(global_rows, ranks)[rank].tolist()
            taken = own or [int(global_rows[0])]
            first_row = taken[0] - int(global_rows[0])
            micro_batches.append(MicroBatch(len(rows), len(taken), first_row, len(global_rows), not own))
            rows += taken
        return rows, micro_batches

    def _training_keys(self) -> Iterator[tuple[int, int, int]]:
        rank, ranks = self._rank()
        rows = self._rows_of(rank, ranks)[0]

        def needed(step: int) -> list[Item]:
            items = self.items_at(step)
            return [each for n in rows for each in self.items_to_prefetch(items[n], self._random(step, n))]

        last = self.step + self.steps_per_epoch
        if self.trainer and self.trainer.max_epochs == 1 and self.step < self.steps_per_epoch:
            last = self.steps_per_epoch  # a resumed fit takes only the rest, so no more is prefetched
        steps = range(self.step + 1, last + 1)
        for step in self.dataset.prefetched(steps, needed, self._devices(), bool(self.shuffle_shards)):
            yield step, rank, ranks

    def _evaluation_batches(self, items: Sequence[Item]) -> list[list[Item]]:
        groups, size = defaultdict(list), self.validation_batch_size
        for item in self.dataset.in_reading_order(items):
            groups[self.validation_group(item)].append(item)
        return [group[n : n + size] for group in groups.values() for n in range(0, len(group), size)]

    def _evaluation_loader(self, items: Sequence[Item]) -> DataLoader[Batch]:
        """The batches are the same on any number of ranks, and no item is repeated to even the ranks out."""
        batches = self._evaluation_batches(items)

        def length() -> int:
            return -(-len(batches) // self._rank()[1])

        def keys() -> Iterator[tuple[list[Item]]]:
            own = batches[self._rank()[0] * length() :][: length()]
            own += [[]] * (length() - len(own))
            return ((batch,) for batch in self.dataset.prefetched(own, list, self._devices()))

        return self._loader(self.validation_batch, keys, length)

    def _prediction_batch(self, items: Any) -> Batch:
        return self.validation_batch(items)

    def _test_items(self) -> list[Item]:
        if not self.splits.test and not self.splits.validation:
            raise InputError("The data has no test or validation clips. Raise data.validation_share.")
        if not self.splits.test:
            log.warning("The data has no test clips, so the validation clips stand in.")
        return self.splits.test or self.splits.validation

    def _loader(self, load: Any, keys: Any, length: Any, is_training: bool = False) -> DataLoader[Batch]:
        on_gpu = bool(self.trainer and self.trainer.strategy.root_device.type == "cuda")
        workers = self.config.data.workers
        if workers is None:  # on a CPU, workers would only take cores from the model
            workers = min(_GPU_WORKERS, max(1, usable_cores() // self._devices() - 1)) if on_gpu else 0
        on_step = functools.partial(setattr, self, "step") if is_training else None
        return BatchLoader(load, keys, length, on_step, min(workers, length()), pin_memory=on_gpu)

    def _rank(self) -> tuple[int, int]:
        """This rank, and the number of ranks."""
        if self.trainer:
            return self.trainer.global_rank, self.trainer.world_size
        return (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)

    def _devices(self) -> int:
        return self.trainer.num_devices if self.trainer else 1
