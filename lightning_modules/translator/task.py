"""The translator's settings, its checks on the data, and how its parts are built."""

from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING

from datamodules.loading.config import TranslatorAugmentConfig, TranslatorDataConfig
from datamodules.loading.pieces import cut_up, evenly_spread, pieces_of
from datamodules.splits import Parts
from datamodules.storage.dataset import Dataset, Item
from lightning_modules.config import OptimConfig, TrainerConfig, TrainingConfig
from lightning_modules.translator.pitch_guide import GUIDED_LATENTS
from lightning_modules.warm_start import starting_weights
from timbreworks.errors import InputError, unknown_name
from timbreworks.hardware import seeded
from timbreworks.models.wavenet import TranslatorModelConfig, TranslatorNetwork
from timbreworks.progress import log
from timbreworks.runs.model_file import read_weights
from timbreworks.settings import Schema, changed_settings, setting
from timbreworks.trained.translator import describe_translator

if TYPE_CHECKING:
    from datamodules.loading.translator import TranslatorDataModule
    from lightning_modules.translator.module import TranslatorModule

NATS_FOR_PITCH = 5.0  # so a real loss of pitch outweighs any gain in likelihood, and chance does not
_VALIDATION_SECONDS = 2.0


@dataclass
class ConfusionConfig:
    weight: float = setting(0.01, at_least=0)
    channels: int = setting(100, at_least=1, at_most=4096)


@dataclass
class TranslatorConfig(TrainingConfig):
    trainer: TrainerConfig = field(
        default_factory=lambda: TrainerConfig(
            max_steps=6000, checkpoint_every=200, validate_every=1000, export="best"
        )
    )
    optim: OptimConfig = field(
        default_factory=lambda: OptimConfig(name="muon", lr=5e-3, weight_decay=0.0, clip_norm=1.0)
    )
    data: TranslatorDataConfig = field(default_factory=TranslatorDataConfig)
    model: TranslatorModelConfig = field(default_factory=TranslatorModelConfig)
    augment: TranslatorAugmentConfig = field(default_factory=TranslatorAugmentConfig)
    confusion: ConfusionConfig = field(default_factory=ConfusionConfig)
    guide_weight: float = setting(400.0, at_least=0)
    validate_pitch: bool = True
    recompute: bool = setting(False, role="placement")
    add_to: str | None = setting(None, path=True)

    def check(self) -> None:
        super().check()
        model = self.model
        if model.whole_frames(self.data.seconds) < model.receptive_field:
            frames = -(-model.receptive_field // model.frame_samples)
            raise InputError(
                f"data.seconds={self.data.seconds:g} is shorter than the decoder's receptive field of "
                f"{model.receptive_field} samples, so its deepest layers would learn nothing. Raise it to "
                f"{frames * model.frame_samples / model.sample_rate:.4g}, or lower model.decoder.layers."
            )
        if self.guide_weight and model.latents < GUIDED_LATENTS:
            raise InputError(
                f"model.latents={model.latents} is fewer than the {GUIDED_LATENTS} that the guide fills. "
                "Raise it, or set guide_weight=0."
            )
        if self.add_to and self.trainer.init_from:
            raise InputError("add_to and trainer.init_from both name first weights. Leave one out.")


TRANSLATOR = Schema(TranslatorConfig, Path(__file__).parent / "presets")


def domain_parts(config: TranslatorConfig, dataset: Dataset, domains: list[str]) -> dict[str, Parts]:
    """Each domain's items, labelled with its name. Audio with no classes is all of the one domain."""

    def parts_of(domain: str) -> Parts:
        parts = pieces_of(dataset, config.data, lambda item: item.label == domain or not dataset.classes)
        each = (parts.train, parts.validation, parts.test)
        return Parts(*([replace(item, label=domain) for item in part] for part in each))

    return {domain: parts_of(domain) for domain in domains}


def check(config: TranslatorConfig, dataset: Dataset, is_new: bool) -> None:
    config.check_batch_memory(3 * config.model.whole_frames(config.data.seconds), "data.seconds")
    old, new = _domains(config, dataset)
    for domain, parts in domain_parts(config, dataset, new).items():
        if not parts.train:
            raise InputError(
                f"The domain '{domain}' has no training audio: all of it is held out. Change the split, or "
                "list the other domains in data.domains."
            )
        seconds = (sum(item.seconds for item in part) for part in (parts.train, parts.validation, parts.test))
        log.info("%s: %.0f s to train on, %.0f s to validate, %.0f s held out.", domain, *seconds)
    config.trainer.check_validation(bool(_joined_parts(config, dataset, new).validation))
    if is_new:
        _model(config, old, new, is_new)


def build(
    config: TranslatorConfig, dataset: Dataset, is_new: bool
) -> tuple["TranslatorModule", "TranslatorDataModule"]:
    from datamodules.loading.translator import TranslatorDataModule
    from lightning_modules.translator.module import TranslatorModule

    old, new = _domains(config, dataset)
    return (
        TranslatorModule(config, _model(config, old, new, is_new), old + new, len(old)),
        TranslatorDataModule(
            dataset,
            _joined_parts(config, dataset, new),
            old + new,
            config.model,
            config.data,
            config.augment,
            config.seed,
            config.trainer.accumulate,
        ),
    )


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


def _joined_parts(config: TranslatorConfig, dataset: Dataset, domains: list[str]) -> Parts:
    train: list[Item] = []
    validation: list[Item] = []
    for parts in domain_parts(config, dataset, domains).values():
        train += parts.train
        validation += evenly_spread(
            cut_up(parts.validation, _VALIDATION_SECONDS), config.data.validation_clips
        )
    return Parts(train, validation, [])


def _model(config: TranslatorConfig, old: list[str], new: list[str], is_new: bool) -> TranslatorNetwork:
    with seeded(config.seed):
        model = TranslatorNetwork(config.model, len(old + new))
    if is_new and config.add_to:
        source = Path(config.add_to)
        if changes := changed_settings(describe_translator(source)[0], config.model):
            raise InputError(
                f"add_to: {source} has other model settings:\n  model." + "\n  model.".join(changes) + "\n"
                f"Give this run the preset of that one, or --config {source / 'config.yaml'}."
            )
        model.load_state_dict(read_weights(source), strict=False)
        # A trained decoder already follows this encoder's latents, which is the slow part to learn.
        for number in range(len(old), len(old + new)):
            model.decoder(number).load_state_dict(model.decoder(0).state_dict())
    elif is_new and config.trainer.init_from:
        source = Path(config.trainer.init_from)
        fresh = () if describe_translator(source)[1] == new else ("decoders.",)
        model.load_state_dict(starting_weights(source, model, fresh))
    return model
