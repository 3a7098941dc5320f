"""The settings that every sweep has. Each task adds its inputs, and `base`. docs/sweeps.md explains them."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from timbreworks.errors import InputError
from timbreworks.settings import setting
from timbreworks.tracking.config import WandbConfig

MAX_TRIALS, MAX_SEED = 10_000, 2**31


@dataclass
class AshaConfig:
    rungs: int = setting(2, at_least=1, at_most=8)
    reduction: int = setting(3, at_least=2, at_most=16)


@dataclass
class ResourcesConfig:
    cpus: float | None = setting(None, role="placement", at_least=0.01, at_most=1024)
    gpus: float | None = setting(None, role="placement", at_least=0, at_most=1)

    def check(self) -> None:
        if self.cpus and self.cpus > 1 and not self.cpus.is_integer():
            raise InputError(f"resources.cpus is {self.cpus:g}. Above 1, Ray takes whole numbers only.")


@dataclass
class SweepConfig:
    task: str = "transfer"
    preset: str | None = None
    space: dict[str, Any] | None = None
    search: Any = "optuna"  # see `methods.Method`
    scheduler: Any = "asha"
    asha: AshaConfig = field(default_factory=AshaConfig)
    objective: str | None = None
    objectives: list[str] = setting([])
    start_from: str | None = setting(None, role="placement", path=True)
    trials: int = setting(16, role="grows", at_least=1, at_most=MAX_TRIALS)
    seed: int = setting(0, at_least=0, below=MAX_SEED)
    max_minutes: float | None = setting(None, role="placement", above=0)
    concurrency: int | None = setting(None, role="placement", at_least=1, at_most=1024)
    resources: ResourcesConfig = field(default_factory=ResourcesConfig)
    retries: int = setting(2, role="placement", at_least=0, at_most=100)
    wait_minutes: float = setting(10.0, role="placement", at_least=0, at_most=1e6)
    wandb: WandbConfig = field(default_factory=WandbConfig)

    if TYPE_CHECKING:
        base: Any = None
