"""The timbre autoencoder's settings, and its task."""

import functools
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

from datamodules.loading.chunks import chunked_splits, evenly_spread, in_chunks, read_normalised
from datamodules.loading.config import TimbreAugmentConfig, TimbreDataConfig
from datamodules.splits import Splits
from datamodules.storage.dataset import Dataset
from lightning_modules.config import OptimConfig, TrainerConfig, TrainingConfig
from lightning_modules.evaluation import Request
from lightning_modules.task import Task
from lightning_modules.timbre.evaluation import MOST_CHUNKS, PREPARATION, evaluate_timbre
from timbreworks.audio.clip import Clip
from timbreworks.audio.pitch import pitch_range, pitch_track
from timbreworks.audio.stream import Stream
from timbreworks.errors import InputError, unknown_name
from timbreworks.hardware import seeded
from timbreworks.models.harmonic.model import build_timbre_model
from timbreworks.models.timbre import TimbreModelConfig
from timbreworks.progress import log
from timbreworks.runs.model_file import read_description
from timbreworks.trained.timbre import KIND

_CHUNKS_FOR_PITCH_RANGE = 400


@dataclass
class TimbreConfig(TrainingConfig):
    trainer: TrainerConfig = field(
        default_factory=lambda: TrainerConfig(max_steps=800, checkpoint_every=200, validate_every=200)
    )
    optim: OptimConfig = field(default_factory=lambda: OptimConfig(weight_decay=0.01, warmup_steps=30))
    data: TimbreDataConfig = field(default_factory=TimbreDataConfig)
    model: TimbreModelConfig = field(default_factory=TimbreModelConfig)
    augment: TimbreAugmentConfig = field(default_factory=TimbreAugmentConfig)


class TimbreTask(Task):
    """The task of ``train timbre``."""

    config = TimbreConfig
    module: ClassVar[Any] = "lightning_modules.timbre.module:TimbreModule"
    datamodule: ClassVar[Any] = "datamodules.loading.timbre:TimbreDataModule"
    presets = Path(__file__).parent / "presets"
    preparation = PREPARATION
    model_kind = KIND
    rescales_loss = tuple(
        f"model.{name}" for name in ("coding", "sample_rate", "n_fft", "window_samples", "hop_samples")
    )

    def splits(self, config: TimbreConfig, dataset: Dataset) -> Splits:
        splits = chunked_splits(dataset, config.data, lambda item: config.data.family in (None, item.label))
        held_out = (
            evenly_spread(in_chunks(items), MOST_CHUNKS) for items in (splits.validation, splits.test)
        )
        return Splits(splits.train, *held_out)

    def metadata(self, config: TimbreConfig, dataset: Dataset) -> dict[str, Any]:
        """The pitch range of the recordings as they are, before any transposing."""
        chunks = evenly_spread(self.splits(config, dataset).train, _CHUNKS_FOR_PITCH_RANGE)
        rate, in_order = config.model.sample_rate, dataset.prefetched(dataset.in_reading_order(chunks))
        clips = (Clip(read_normalised(dataset, chunk, rate), rate) for chunk in in_order)
        found = pitch_range(pitch_track(Stream.of(clip)) for clip in clips)
        return {"pitch_range": found and [float(pitch) for pitch in found]}

    def check(self, config: TimbreConfig, dataset: Dataset, is_new: bool) -> None:
        family, model = config.data.family, config.model
        if family is not None and not dataset.classes:
            raise InputError(
                f"data.family is '{family}', but the data has no classes. Leave that setting out."
            )
        if family is not None and family not in dataset.classes:
            raise unknown_name("data.family", family, dataset.classes)
        if family is None and len(dataset.classes) > 1:
            log.warning(
                "The data has %d classes, and the model will learn their mean. For one, set data.family=%s.",
                len(dataset.classes),
                dataset.classes[0],
            )
        config.check_batch_memory(2 * model.samples_for(config.data.frames), "data.frames")
        splits = self.splits(config, dataset)
        if splits.seconds[0] < (needed := model.samples_for(config.data.frames) / model.sample_rate):
            raise InputError(
                f"There are {splits.seconds[0]:.2g} s of audio to train on, and one segment takes "
                f"{needed:.2g} s. Give a minute or two of the instrument."
            )
        config.trainer.check_validation(bool(splits.validation))
        if is_new and self.module == TimbreTask.module:  # another may have another network
            with seeded(config.seed):
                self.load_first_weights(config, build_timbre_model(model), [])
        log.info("%.0f s to train on, %.0f s to validate, %.0f s held out.", *splits.seconds)

    def evaluate(self, request: Request) -> dict[str, Any]:
        if read_description(request.run.path)["kind"] != KIND:
            return super().evaluate(request)
        config = self.schema.stored(request.run.config_file)
        return evaluate_timbre(request, config, functools.partial(self.splits, config))

    def audio_example(self, folder: Path) -> tuple[Path, Path] | None:
        made = folder / "reconstruction.wav"
        return (folder / "original.wav", made) if made.exists() else None


TIMBRE = TimbreTask.schema
