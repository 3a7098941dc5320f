"""`trainer.callbacks` and `trainer.loggers`: classes and their arguments, written as for LightningCLI."""

from pathlib import Path
from typing import Any

import pytorch_lightning as pl

from cluster.instances import instance_of
from lightning_modules.config import TrainerConfig


def configured_callbacks(config: TrainerConfig) -> list[Any]:
    return [
        instance_of("trainer.callbacks", entry, pl.callbacks, pl.Callback) for entry in config.callbacks or ()
    ]


def configured_loggers(config: TrainerConfig, folder: Path) -> list[Any]:
    """A logger with a `save_dir` writes into the run folder, unless it is given another."""
    entries = config.loggers or ()
    return [
        instance_of("trainer.loggers", e, pl.loggers, pl.loggers.Logger, save_dir=str(folder))
        for e in entries
    ]
