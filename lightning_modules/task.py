"""A task: the one class that names a model's config, module and data module."""

import json
import pkgutil
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any, ClassVar

from torch import nn

from datamodules.preparation import PrepareConfig
from datamodules.splits import Splits, choose_splits
from datamodules.storage.dataset import Dataset
from lightning_modules.config import TrainingConfig
from lightning_modules.evaluation import Request
from timbreworks.errors import InputError
from timbreworks.hardware import job_device
from timbreworks.progress import Progress
from timbreworks.runs.model_file import read_description, read_weights
from timbreworks.runs.provenance import without_secrets
from timbreworks.settings import Schema


class Task:
    """The one class that defines a trainable model. A subclass sets the first three attributes.

    Attributes:
        config: A dataclass that extends :class:`TrainingConfig`.
        module: A :class:`TrainingModule` subclass. As ``package:Class``, it is not imported to check a job.
        datamodule: An :class:`AudioDataModule` subclass, or its name likewise.
        presets: A folder of YAML files, whose names ``--preset`` takes.
        sweep_metrics: The validation metrics that a sweep tabulates.
        rescales_loss: Settings that change the loss's scale. A sweep warns if it searches one.
    """

    config: ClassVar[type[Any]] = TrainingConfig
    module: ClassVar[Any]
    datamodule: ClassVar[Any]
    presets: ClassVar[Path | None] = None
    preparation: ClassVar[PrepareConfig | None] = None  # for a corpus that is given in place of a dataset
    sweep_metrics: ClassVar[tuple[str, ...]] = ("val_loss",)
    rescales_loss: ClassVar[tuple[str, ...]] = ()
    model_kind: ClassVar[str | None] = None  # of a model that the library loads without this class
    schema: ClassVar[Schema[Any]]

    def __init_subclass__(cls) -> None:
        if not (isinstance(cls.config, type) and issubclass(cls.config, TrainingConfig)):
            raise InputError(f"{cls.__name__}.config must be a subclass of lightning_modules.TrainingConfig.")
        if "__dataclass_fields__" not in vars(cls.config):
            raise InputError(
                f"{cls.config.__name__} has no settings of its own. Decorate it with @dataclass."
            )
        cls.schema = Schema(cls.config, cls.presets)

    def __init__(self, name: str) -> None:
        """`name` is the run's `kind`: an entry point's name, or `package:Class`."""
        if missing := [part for part in ("module", "datamodule") if not hasattr(self, part)]:
            raise InputError(f"{name} names no {missing[0]}. Set that attribute of the class.")
        self.name = name

    def splits(self, config: Any, dataset: Dataset) -> Splits:
        """Divide the dataset's items. By default by its splits or folds, and ``data.validation_share``."""
        return choose_splits(dataset, config.data.test_fold, config.data.validation_share)

    def metadata(self, config: Any, dataset: Dataset) -> dict[str, Any]:
        """What the module needs to know of the data, as plain data. By default ``{"classes": [...]}``."""
        return {"classes": list(dataset.classes)}

    def check(self, config: Any, dataset: Dataset, is_new: bool) -> None:
        """Raise ``InputError`` for anything that would fail later. A new run has no checkpoint."""
        splits = self.splits(config, dataset)
        if not splits.train:
            raise InputError("The data has no training clips: all are held out. Change the split.")
        config.trainer.check_validation(bool(splits.validation))

    def check_sources(self, config: Any) -> None:
        """Of a new run's first weights, before a corpus is prepared, which may take long."""
        if config.trainer.init_from:
            source = Path(config.trainer.init_from)
            if read_description(source)["kind"] != self.name:
                read_description(source, self.model_kind or self.name)  # refuses another kind

    def load_first_weights(self, config: Any, model: nn.Module, classes: list[str]) -> None:
        if config.trainer.init_from:
            load_matching_weights(Path(config.trainer.init_from), model)

    def build(
        self, config: Any, dataset: Dataset, is_new: bool = True, module: Any = None
    ) -> tuple[Any, Any]:
        """The LightningModule, of `module` if that class is given, and the LightningDataModule."""
        dataset.limit_cache(config.data.disk_cache_mb)
        metadata = self.metadata(config, dataset)
        record = {"location": without_secrets(dataset.location), "fingerprint": dataset.fingerprint}
        built = self._class("module", module)(
            task=self.name, config=_plain(config), metadata=metadata, dataset=record
        )
        if is_new:
            self.load_first_weights(config, built.model, built.classes)
        return built, self._class("datamodule")(config, dataset, self.splits(config, dataset), built.classes)

    def load(self, run: Path, device: str = "auto") -> Any:
        """Return what :func:`timbreworks.load` gives: by default the network, in evaluation mode."""
        return self._trained_module(run, device).model

    def evaluate(self, request: Request) -> dict[str, Any]:
        """The validation metrics on the run's held-out clips, or on all the clips of other data."""
        module = self._trained_module(request.run.path, "auto")
        with request.dataset(module.config, self.preparation) as (dataset, is_own):
            splits = self.splits(module.config, dataset) if is_own else Splits([], [], dataset.items)
            split, items = request.held_out(splits)
            if module.classes and (unknown := {i.label for i in items if i.label} - set(module.classes)):
                raise InputError(f"The model has no class '{min(unknown)}'. Give --data only its classes.")
            data = self._class("datamodule")(
                module.config, dataset, Splits(splits.train or items, [], items), module.classes
            )
            loader = data.test_dataloader()
            with Progress("Evaluating", len(loader)) as progress:
                for number, batch in enumerate(loader):
                    module.test_step(module.transfer_batch_to_device(batch, module.device, 0), number)
                    progress.advance()
        return module.mean_metrics("") | {"split": split if is_own else "all", "picture": None}

    def score(self, metrics: Mapping[str, float]) -> float:
        """Turn one validation's metrics into the number that a sweep maximises: by default ``-val_loss``."""
        return -metrics["val_loss"]

    def audio_example(self, folder: Path) -> tuple[Path, Path] | None:
        """For a sweep: among one validation's audio, an original and what the model made of it."""
        return None

    def _trained_module(self, run: Path, device: str) -> Any:
        stored = read_description(run)
        module = self._class("module")(task=self.name, config=stored["config"], metadata=stored["metadata"])
        module.model.load_state_dict(read_weights(run))
        return module.to(job_device(device)).eval().requires_grad_(False)

    def _class(self, part: str, given: Any = None) -> Any:
        found = given or getattr(self, part)
        found = pkgutil.resolve_name(found) if isinstance(found, str) else found
        base = {"module": "TrainingModule", "datamodule": "AudioDataModule"}[part]
        if not issubclass(found, pkgutil.resolve_name(f"lightning_modules:{base}")):
            raise InputError(f"{self.name}: {found.__name__} must be a subclass of lightning_modules.{base}.")
        return found


def load_matching_weights(source: Path, model: nn.Module, fresh_prefixes: tuple[str, ...] = ()) -> None:
    """Give the model the weights of a trained run, but for those that start with one of the prefixes."""
    theirs, state = read_weights(source), model.state_dict()
    for name, tensor in state.items():
        if name.startswith(fresh_prefixes):
            continue
        if name not in theirs or theirs[name].shape != tensor.shape:
            raise InputError(
                f"trainer.init_from: {source} has no {name} of shape {tuple(tensor.shape)}. "
                "Give this run the model settings of that one."
            )
        state[name] = theirs[name]
    model.load_state_dict(state)


def _plain(config: Any) -> dict[str, Any]:
    """By way of JSON, which leaves only the types that a weights-only checkpoint may hold."""
    return json.loads(json.dumps(asdict(config)))
