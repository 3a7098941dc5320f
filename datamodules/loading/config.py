"""Settings of the training data."""

from dataclasses import dataclass

from timbreworks.settings import setting


@dataclass
class DataConfig:
    batch_size: int = setting(32, at_least=1, at_most=65536)
    test_fold: int | None = None
    validation_share: float = setting(0.1, at_least=0, below=1)
    max_validation_clips: int | None = setting(1024, before=None, at_least=1)
    shuffle_shards: int | None = setting(None, at_least=1)
    workers: int | None = setting(None, role="placement", at_least=0, at_most=64)
    cache_mb: int = setting(1024, role="placement", at_least=0)
    disk_cache_mb: float | None = setting(None, role="placement", above=0)


@dataclass
class AugmentConfig:
    gain_db: float = setting(6.0, at_least=0, at_most=60)
    mix_share: float = setting(0.5, at_least=0, at_most=1)
    mask_share: float = setting(0.16, at_least=0, below=1)


@dataclass
class TimbreDataConfig(DataConfig):
    batch_size: int = setting(16, at_least=1, at_most=65536)
    frames: int = setting(32, at_least=2, at_most=1024)
    family: str | None = None


@dataclass
class TimbreAugmentConfig:
    transpose_semitones: float = setting(4.0, at_least=0, at_most=24)
    bend_semitones: float = setting(0.5, at_least=0, at_most=12)
    colour_db: float = setting(0.0, at_least=0, at_most=30)
    gain_db: float = setting(6.0, at_least=0, at_most=60)
    chord_share: float = setting(0.0, at_least=0, at_most=1)


@dataclass
class TranslatorDataConfig(DataConfig):
    batch_size: int = setting(6, at_least=1, at_most=65536)
    seconds: float = setting(0.64, above=0, at_most=30)
    domains: list[str] | None = None
    validation_clips: int = setting(12, at_least=1)


@dataclass
class TranslatorAugmentConfig:
    detune_semitones: float = setting(0.5, at_least=0, at_most=12)
    colour_db: float = setting(5.0, at_least=0, at_most=30)
    input_noise: float = setting(0.6, at_least=0, at_most=10)
    input_decoy: float = setting(0.6, at_least=0, at_most=10)
    input_gain_db: float = setting(6.0, at_least=0, at_most=60)
    latent_noise: float = setting(0.3, at_least=0, at_most=10)
