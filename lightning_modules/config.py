"""The settings that every training job has. docs/settings.md says what each one does."""

from dataclasses import dataclass, field
from typing import Any, Literal

from datamodules.loading.config import DataConfig
from timbreworks.errors import InputError
from timbreworks.hardware import check_memory
from timbreworks.settings import setting
from timbreworks.tracking.config import WandbConfig

_NODE_DEVICES = 8  # a batch that keeps half of them busy may run on all, so that every preset does


@dataclass
class TrainerConfig:
    max_steps: int = setting(1200, role="grows", at_least=1, at_most=1_000_000_000)
    devices: int = setting(1, role="placement", at_least=1, at_most=64)
    nodes: int = setting(1, role="placement", at_least=1)
    accelerator: Literal["auto", "cpu", "cuda"] = setting("auto", role="placement")
    timeout_seconds: float = setting(1800.0, role="placement", at_least=1, at_most=1e7)
    precision: Literal["auto", "fp32", "fp16"] = "auto"
    loss_scale: float = setting(1024.0, role="placement", at_least=1, at_most=2**24)
    deterministic: bool = setting(False, before=True)
    accumulate: int = setting(1, at_least=1)
    checkpoint_every: int = setting(200, at_least=1)
    keep_checkpoints: int = setting(2, at_least=1)
    validate_every: int = setting(200, at_least=1)
    patience: int | None = setting(None, at_least=1)
    export: Literal["last", "best"] = "last"
    max_skipped_steps: int = setting(5, at_least=1)
    init_from: str | None = setting(None, path="model")
    callbacks: list[Any] | None = setting(None, role="placement")
    loggers: list[Any] | None = setting(None, role="placement")
    profiler: Literal["simple", "advanced", "pytorch"] | None = setting(None, role="placement")

    @property
    def ranks(self) -> int:
        return self.devices * self.nodes

    def uses_fp16(self, device_type: str) -> bool:
        return self.precision == "fp16" or (self.precision == "auto" and device_type == "cuda")

    def check_validation(self, has_any: bool) -> None:
        if not has_any and (self.patience or self.export == "best"):
            raise InputError(
                "Sweeps, trainer.patience and trainer.export=best need validation clips, and there are none. "
                "Raise data.validation_share or add recordings. Outside a sweep, you may instead set "
                "trainer.patience=null trainer.export=last."
            )


@dataclass
class OptimConfig:
    name: Literal["adamw", "adadelta", "muon"] = "adamw"
    lr: float = setting(3e-3, above=0, at_most=1e30)
    weight_decay: float = setting(0.05, at_least=0)
    schedule: Literal["cosine", "constant", "stepped"] = "cosine"
    decay: float = setting(0.98, above=0, at_most=1)
    decay_every: int = setting(625, at_least=1)
    warmup_steps: int = setting(100, at_least=0)
    clip_norm: float | None = setting(None, above=0)


@dataclass
class TrainingConfig:
    """The settings that every training job has. Extend it, as a dataclass, with your model's.

    Attributes:
        seed: Of the first weights, the data order and all augmentation.
        trainer: Steps, devices, precision, checkpoints and validation.
        optim: The optimiser and its schedule.
        data: Batch size, splits and loading.
        wandb: Where to send the run.
    """

    seed: int = setting(0, at_least=0, below=2**63)
    trainer: TrainerConfig = field(default_factory=TrainerConfig)
    optim: OptimConfig = field(default_factory=OptimConfig)
    data: DataConfig = field(default_factory=DataConfig)
    wandb: WandbConfig = field(default_factory=WandbConfig)

    def check(self) -> None:
        rows, trainer = self.data.batch_size // self.trainer.accumulate, self.trainer
        if trainer.ranks > (max(rows, _NODE_DEVICES) if 2 * rows >= _NODE_DEVICES else rows):
            raise InputError(
                f"data.batch_size={self.data.batch_size} is the global batch, too small to divide by "
                f"{trainer.ranks * trainer.accumulate} (trainer.devices, trainer.nodes and "
                "trainer.accumulate multiplied). Raise it."
            )

    def check_batch_memory(self, example_samples: int, length_key: str) -> None:
        """A floor: a node holds its share of the batch's float32 audio twice while it stacks it."""
        needed = 8 * example_samples * self.data.batch_size / self.trainer.nodes
        check_memory(needed, "The audio of one batch", f"Lower data.batch_size or {length_key}.")
