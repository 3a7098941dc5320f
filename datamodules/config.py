"""Settings of the training data."""

from dataclasses import dataclass

from timbreworks.settings import setting


@dataclass
class DataConfig:
    batch_size: int = setting(32, at_least=1, at_most=65536)
    test_fold: int | None = None
    validation_share: float = setting(0.1, at_least=0, below=1)
    workers: int | None = setting(None, role="placement", at_least=0, at_most=64)
    cache_mb: int = setting(1024, role="placement", at_least=0)


@dataclass
class AugmentConfig:
    gain_db: float = setting(6.0, at_least=0, at_most=60)
    mix_share: float = setting(0.5, at_least=0, at_most=1)
    mask_share: float = setting(0.16, at_least=0, below=1)
