"""What every kind of evaluation needs: the request, the data, and a place for its picture."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from datamodules.preparation import PrepareConfig, dataset_from
from datamodules.splits import Splits
from datamodules.storage.dataset import Dataset, Item, is_dataset
from timbreworks.errors import InputError
from timbreworks.files import check_writable_folder
from timbreworks.plots import check_picture_output
from timbreworks.progress import log
from timbreworks.runs.folder import RunFolder


@dataclass(frozen=True)
class Request:
    run: RunFolder
    data: str | None = None
    plot: Path | None = None
    classifier: Path | None = None  # these two are for a translator
    notes: str | None = None

    @contextmanager
    def dataset(
        self, config: Any, preparation: PrepareConfig | None = None
    ) -> Iterator[tuple[Dataset, bool]]:
        """The data, and whether it is what the run was trained on."""
        with prepared(self.data or training_data(self.run), preparation) as dataset:
            dataset.limit_cache(config.data.disk_cache_mb)
            is_own = dataset.fingerprint == self.run.record()["dataset_fingerprint"]
            if not is_own and self.data is None:
                raise InputError(
                    f"{dataset.name} has changed since {self.run.path} was trained. "
                    "Name the data with --data."
                )
            yield dataset, is_own

    def picture(self, usual_name: str) -> Path | None:
        if self.plot:
            check_picture_output(self.plot)
            return self.plot
        if "one_file" in self.run.record():
            return None
        try:
            check_writable_folder(self.run.media)
        except InputError:
            log.warning(
                "%s is read-only, so no picture is drawn. Name a file for it with --plot.", self.run.path
            )
            return None
        return self.run.media / usual_name

    def held_out(self, splits: Splits, what: str = "The data") -> tuple[str, list[Item]]:
        """The name of a split, and its items."""
        if splits.test:
            return "test", splits.test
        if splits.validation:
            log.warning("%s has no test clips, so these figures are on the validation clips.", what)
            return "validation", splits.validation
        raise InputError(
            f"{self.run.path} was trained on every clip of its data. Name other clips with --data."
        )


@contextmanager
def prepared(location: str, preparation: PrepareConfig | None = None) -> Iterator[Dataset]:
    with tempfile.TemporaryDirectory(prefix="timbreworks-") as scratch:
        yield dataset_from(location, Path(scratch), config=preparation)


def training_data(run: RunFolder) -> str:
    if file := run.record().get("one_file"):
        raise InputError(f"{file} is a model alone, and does not say where its data is. Name it with --data.")
    place = run.record()["dataset"]
    location = place if "://" in place else str(run.path / place)
    if not is_dataset(location):
        raise InputError(f"The data of {run.path} is no longer at {location}. Name it with --data.")
    return location
