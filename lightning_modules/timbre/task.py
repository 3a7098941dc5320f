"""The timbre autoencoder's settings, its checks on the data, and how its parts are built."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from datamodules.loading.config import TimbreAugmentConfig, TimbreDataConfig
from datamodules.loading.pieces import cut_up, evenly_spread, pieces_of
from datamodules.preparation import PrepareConfig
from datamodules.splits import Parts
from datamodules.storage.dataset import Dataset, Item
from lightning_modules.config import OptimConfig, TrainerConfig, TrainingConfig
from lightning_modules.warm_start import starting_weights
from timbreworks.errors import InputError, unknown_name
from timbreworks.hardware import seeded
from timbreworks.models.timbre import TimbreAutoencoder, TimbreModelConfig
from timbreworks.progress import log
from timbreworks.runs.model_file import read_description
from timbreworks.settings import Schema
from timbreworks.trained.timbre import KIND

if TYPE_CHECKING:
    from datamodules.loading.timbre import TimbreDataModule
    from lightning_modules.timbre.module import TimbreModule

# Of a dozen notes, none can be spared: each has pitches that no other has.
PREPARATION = PrepareConfig(validation_share=0, test_share=0)
_MOST_VALIDATION_PIECES = 256


@dataclass
class TimbreConfig(TrainingConfig):
    trainer: TrainerConfig = field(
        default_factory=lambda: TrainerConfig(max_steps=2000, checkpoint_every=250, validate_every=500)
    )
    optim: OptimConfig = field(default_factory=lambda: OptimConfig(weight_decay=0.01, warmup_steps=30))
    data: TimbreDataConfig = field(default_factory=TimbreDataConfig)
    model: TimbreModelConfig = field(default_factory=TimbreModelConfig)
    augment: TimbreAugmentConfig = field(default_factory=TimbreAugmentConfig)


TIMBRE = Schema(TimbreConfig, Path(__file__).parent / "presets")


def is_of_family(config: TimbreConfig, item: Item) -> bool:
    return config.data.family in (None, item.label)


def instrument_parts(config: TimbreConfig, dataset: Dataset) -> Parts:
    parts = pieces_of(dataset, config.data, lambda item: is_of_family(config, item))
    held_out = (
        evenly_spread(cut_up(part), _MOST_VALIDATION_PIECES) for part in (parts.validation, parts.test)
    )
    return Parts(parts.train, *held_out)


def check(config: TimbreConfig, dataset: Dataset, is_new: bool) -> None:
    family, model = config.data.family, config.model
    if family is not None and not dataset.classes:
        raise InputError(f"data.family is '{family}', but the data has no classes. Leave that setting out.")
    if family is not None and family not in dataset.classes:
        raise unknown_name("data.family", family, dataset.classes)
    if family is None and len(dataset.classes) > 1:
        log.warning(
            "The data has %d classes, and the model will learn their mean. To take one, set data.family=%s.",
            len(dataset.classes),
            dataset.classes[0],
        )
    config.check_batch_memory(2 * model.samples_for(config.data.frames), "data.frames")
    parts = instrument_parts(config, dataset)
    seconds = [sum(item.seconds for item in part) for part in (parts.train, parts.validation, parts.test)]
    if seconds[0] < (needed := model.samples_for(config.data.frames) / model.sample_rate):
        raise InputError(
            f"There are {seconds[0]:.2g} s of audio to train on, and one segment takes {needed:.2g} s. "
            "Give a minute or two of the instrument."
        )
    config.trainer.check_validation(bool(parts.validation))
    if is_new:
        _model(config, is_new)
    log.info("%.0f s to train on, %.0f s to validate, %.0f s held out.", *seconds)


def build(config: TimbreConfig, dataset: Dataset, is_new: bool) -> tuple["TimbreModule", "TimbreDataModule"]:
    from datamodules.loading.timbre import TimbreDataModule
    from lightning_modules.timbre.module import TimbreModule

    parts = instrument_parts(config, dataset)
    data = TimbreDataModule(
        dataset, parts, config.model, config.data, config.augment, config.seed, config.trainer.accumulate
    )
    return TimbreModule(config, _model(config, is_new), lambda: data.pitch_range), data


def _model(config: TimbreConfig, is_new: bool) -> TimbreAutoencoder:
    with seeded(config.seed):
        model = TimbreAutoencoder(config.model)
    if is_new and config.trainer.init_from:
        source = Path(config.trainer.init_from)
        read_description(source, KIND)  # refuses another kind of run
        model.load_state_dict(starting_weights(source, model, ()))
    return model
