"""The translator's settings, and its task."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any, ClassVar, cast

from torch import nn

from datamodules.loading.chunks import evenly_spread, in_chunks
from datamodules.loading.config import TranslatorAugmentConfig, TranslatorDataConfig
from datamodules.splits import Splits
from datamodules.storage.dataset import Dataset
from lightning_modules.config import OptimConfig, TrainerConfig, TrainingConfig
from lightning_modules.evaluation import Request
from lightning_modules.task import Task, load_matching_weights
from lightning_modules.translator.evaluation import domain_splits, evaluate_translator
from lightning_modules.translator.pitch_guide import GUIDED_LATENTS
from timbreworks.errors import InputError, unknown_name
from timbreworks.files import optional_path
from timbreworks.generation.translation import Network, build_network
from timbreworks.hardware import seeded
from timbreworks.models.wavenet import TranslatorModelConfig
from timbreworks.progress import log
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.model_file import read_description, read_weights
from timbreworks.settings import ConfigFiles, Schema, changed_settings, setting
from timbreworks.settings.fields import flatten
from timbreworks.settings.schema import as_layers
from timbreworks.trained.translator import KIND, describe_translator, terms_in

NATS_FOR_PITCH = 5.0  # so a real loss of pitch outweighs any gain in likelihood, and chance does not
_VALIDATION_SECONDS = 2.0
_RECIPE = (
    "augment.",
    "optim.",
    "confusion.",
    "guide_weight",
    "validate_pitch",
    "data.seconds",
    "data.batch_size",
    "trainer.max_steps",
    "trainer.export",
    "trainer.loss_scale",
)


@dataclass
class ConfusionConfig:
    weight: float = setting(0.01, at_least=0)
    channels: int = setting(32, at_least=1, at_most=4096)
    scheduled: bool = True  # whether its learning rate follows the autoencoder's, or stays at optim.lr


@dataclass
class TranslatorOptimConfig(OptimConfig):
    clip_value: float | None = setting(None, above=0)  # in place of `clip_norm`


@dataclass
class TranslatorConfig(TrainingConfig):
    trainer: TrainerConfig = field(
        default_factory=lambda: TrainerConfig(
            max_steps=1500, checkpoint_every=200, validate_every=500, loss_scale=64.0
        )
    )
    optim: TranslatorOptimConfig = field(
        default_factory=lambda: TranslatorOptimConfig(name="muon", lr=1e-2, weight_decay=0.0, clip_norm=1.0)
    )
    data: TranslatorDataConfig = field(default_factory=TranslatorDataConfig)
    model: TranslatorModelConfig = field(default_factory=TranslatorModelConfig)
    augment: TranslatorAugmentConfig = field(default_factory=TranslatorAugmentConfig)
    confusion: ConfusionConfig = field(default_factory=ConfusionConfig)
    guide_weight: float = setting(400.0, at_least=0)
    latent_penalty: float = setting(0.04, at_least=0)
    validate_pitch: bool = True
    recompute: bool | None = setting(None, role="placement")
    add_to: str | None = setting(None, path="model")

    def check(self) -> None:
        super().check()
        model = self.model
        # The authors' own segments are shorter.
        needs_past = not (model.is_parallel or model.authors_code)
        if needs_past and model.whole_frames(self.data.seconds) < model.receptive_field:
            frames = -(-model.receptive_field // model.frame_samples)
            raise InputError(
                f"data.seconds={self.data.seconds:g} is shorter than the decoder's receptive field of "
                f"{model.receptive_field} samples, so its deepest layers would learn nothing. Raise it to "
                f"{frames * model.frame_samples / model.sample_rate:.4g}, or lower model.decoder.layers."
            )
        if self.guide_weight and not model.is_parallel and model.latents < GUIDED_LATENTS:
            raise InputError(
                f"model.latents={model.latents} is fewer than the {GUIDED_LATENTS} that the guide fills. "
                "Raise it, or set guide_weight=0."
            )
        if self.add_to and self.trainer.init_from:
            raise InputError("add_to and trainer.init_from both name first weights. Leave one out.")

    @property
    def first_weights(self) -> Path | None:
        return optional_path(self.add_to or self.trainer.init_from)


class _TranslatorSchema(Schema[TranslatorConfig]):
    """A run that starts from another's weights needs that one's design, whatever our presets have now."""

    def resolve(
        self,
        preset: str | None = None,
        config_file: ConfigFiles = None,
        overrides: Mapping[str, Any] | None = None,
    ) -> TranslatorConfig:
        config = super().resolve(preset, config_file, overrides)
        try:
            theirs = describe_translator(source)[0] if (source := config.first_weights) else config.model
        except InputError:  # it may be on a cluster. `check_sources` refuses one that is missing
            return config
        if not source or (theirs.design, theirs.authors_code) == (
            config.model.design,
            config.model.authors_code,
        ):
            return config
        usual = None if theirs.is_parallel else "paper" if theirs.authors_code else "autoregressive"
        stored = RunFolder(source).config_file
        recipe = flatten(self.stored(stored) if stored.is_file() else super().resolve(usual))
        values = self.parse(self.preset_file(preset) or {}) | self.parse({"model": asdict(theirs)})
        values |= {key: value for key, value in recipe.items() if key.startswith(_RECIPE)}
        given, origin = self.merge([*as_layers(config_file), overrides or {}], preset)
        return self.build(values | given, origin)


class TranslatorTask(Task):
    """The task of ``train translator``."""

    config = TranslatorConfig
    module: ClassVar[Any] = "lightning_modules.translator.module:TranslatorModule"
    datamodule: ClassVar[Any] = "datamodules.loading.translator:TranslatorDataModule"
    presets = Path(__file__).parent / "presets"
    model_kind = KIND
    sweep_metrics = ("val_loss", "val_pitch")
    rescales_loss = ("model.design", "model.sample_rate", "validate_pitch")

    def splits(self, config: TranslatorConfig, dataset: Dataset) -> Splits:
        joined, most = Splits([], [], []), config.data.validation_clips
        for splits in domain_splits(config, dataset, _domains(config, dataset)[1]).values():
            joined.train.extend(splits.train)
            joined.validation.extend(evenly_spread(in_chunks(splits.validation, _VALIDATION_SECONDS), most))
            joined.test.extend(evenly_spread(in_chunks(splits.test, _VALIDATION_SECONDS), most))
        return joined

    def metadata(self, config: TranslatorConfig, dataset: Dataset) -> dict[str, Any]:
        old, new = _domains(config, dataset)
        metadata, source = {"classes": old + new, "frozen_domains": len(old)}, config.first_weights
        # Imported weights pass their licence on. A run that has begun no longer needs its source.
        with suppress(InputError):
            metadata |= terms_in(read_description(source) if source else {})
        return metadata

    def check(self, config: TranslatorConfig, dataset: Dataset, is_new: bool) -> None:
        config.check_batch_memory(3 * config.model.whole_frames(config.data.seconds), "data.seconds")
        old, new = _domains(config, dataset)
        by_domain = domain_splits(config, dataset, new)
        for domain, splits in by_domain.items():
            if not splits.train:
                raise InputError(
                    f"The domain '{domain}' has no training audio: all of it is held out. Change the split, "
                    "or list the other domains in data.domains."
                )
            log.info("%s: %.0f s to train on, %.0f s to validate, %.0f s held out.", domain, *splits.seconds)
        config.trainer.check_validation(any(splits.validation for splits in by_domain.values()))
        if is_new and self.module == TranslatorTask.module:  # another may have another network
            with seeded(config.seed):
                self.load_first_weights(config, build_network(config.model, len(old + new)), old + new)

    def check_sources(self, config: TranslatorConfig) -> None:
        super().check_sources(config)
        if config.add_to:
            read_description(Path(config.add_to), KIND)

    def load_first_weights(self, config: TranslatorConfig, model: nn.Module, classes: list[str]) -> None:
        if config.add_to:
            source, network = Path(config.add_to), cast(Network, model)
            theirs, old = describe_translator(source)
            if changes := changed_settings(theirs, config.model):
                raise InputError(
                    f"add_to: {source} has other model settings:\n  model."
                    + "\n  model.".join(changes)
                    + "\n"
                    f"Give this run the preset of that one, or --config {source / 'config.yaml'}."
                )
            network.load_state_dict(read_weights(source), strict=False)
            # A trained decoder already follows this encoder's latents, which is the slow part to learn.
            for number in range(len(old), len(classes)):
                network.decoder(number).load_state_dict(network.decoder(0).state_dict())
        elif config.trainer.init_from:
            source = Path(config.trainer.init_from)
            fresh = () if read_description(source).get("domains", classes) == classes else ("decoders.",)
            load_matching_weights(source, model, fresh)

    def evaluate(self, request: Request) -> dict[str, Any]:
        if read_description(request.run.path)["kind"] != KIND:
            return super().evaluate(request)
        return evaluate_translator(request, self.schema.stored(request.run.config_file))

    def score(self, metrics: Mapping[str, float]) -> float:
        return NATS_FOR_PITCH * metrics.get("val_pitch", 0) - metrics["val_loss"]

    def audio_example(self, folder: Path) -> tuple[Path, Path] | None:
        stems = sorted(path.stem for path in folder.glob("*.wav"))  # translations follow their original
        made = [stem for stem in stems[1:] if stem.startswith(f"{stems[0]}-")]
        to_others = [stem for stem in made if stem != f"{stems[0]}-to-{stems[0].partition('-')[2]}"]
        return (folder / f"{stems[0]}.wav", folder / f"{(to_others or made)[0]}.wav") if made else None


TRANSLATOR = TranslatorTask.schema = _TranslatorSchema(TranslatorConfig, TranslatorTask.presets)


def _domains(config: TranslatorConfig, dataset: Dataset) -> tuple[list[str], list[str]]:
    """Those of the run that is added to, and those to be trained."""
    old = describe_translator(Path(config.add_to))[1] if config.add_to else []
    empty = dataset.description["empty_classes"]
    found = {*(dataset.classes or _lone_folder(dataset)), *empty}
    wanted = list(dict.fromkeys(config.data.domains or sorted(found - {*old})))
    for domain in wanted:
        if domain in old:
            raise InputError(f"data.domains: {config.add_to} already has '{domain}'. Name new domains only.")
        if domain in empty:
            raise InputError(
                f"The domain '{domain}' is empty: it has no usable audio. Add recordings, take its folder "
                "away, or list the other domains in data.domains."
            )
        if dataset.classes and domain not in dataset.classes:
            raise unknown_name("data.domains", domain, dataset.classes)
    if old and (not wanted or (len(wanted) > 1 and not dataset.classes)):
        raise InputError(
            f"The data has no domain to add to {', '.join(old)}. Put each new one in a sub-folder, or name a "
            "lone folder's with data.domains=NAME."
        )
    if not old and (len(wanted) < 2 or not dataset.classes):
        raise InputError(
            "A translator needs at least two domains, and this is a single one. Give --data a folder with a "
            "sub-folder of audio for each. For one instrument, use `train timbre`."
        )
    return old, wanted


def _lone_folder(dataset: Dataset) -> list[str]:
    """The name of a sub-folder that holds all the audio. With no other beside it, it has made no class."""
    folders = {PurePosixPath(item.source).parent.name for item in dataset.items}
    return sorted(folders - {""}) if len(folders) == 1 else []
