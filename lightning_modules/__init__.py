"""The models as LightningModules, for your own Trainer or for ours. docs/lightning.md is the manual.

Names load on first use, since settings and checks need no Lightning, which takes seconds to import.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from datamodules.loading.base import AudioDataModule as AudioDataModule
    from datamodules.loading.classifier import ClassifierDataModule as ClassifierDataModule
    from datamodules.loading.timbre import TimbreDataModule as TimbreDataModule
    from datamodules.loading.translator import TranslatorDataModule as TranslatorDataModule
    from lightning_modules.base import TrainingModule as TrainingModule
    from lightning_modules.callbacks import ExactResume as ExactResume
    from lightning_modules.callbacks import Preemption as Preemption
    from lightning_modules.classifier.module import ClassifierModule as ClassifierModule
    from lightning_modules.classifier.task import ClassifierTask as ClassifierTask
    from lightning_modules.config import TrainingConfig as TrainingConfig
    from lightning_modules.logger import RunFolderLogger as RunFolderLogger
    from lightning_modules.task import Task as Task
    from lightning_modules.tasks import build as build
    from lightning_modules.timbre.module import TimbreModule as TimbreModule
    from lightning_modules.timbre.task import TimbreTask as TimbreTask
    from lightning_modules.translator.module import TranslatorModule as TranslatorModule
    from lightning_modules.translator.task import TranslatorTask as TranslatorTask

_HOMES = {
    "build": "lightning_modules.tasks",
    "Task": "lightning_modules.task",
    "TrainingConfig": "lightning_modules.config",
    "TrainingModule": "lightning_modules.base",
    "AudioDataModule": "datamodules.loading.base",
    "RunFolderLogger": "lightning_modules.logger",
    "ExactResume": "lightning_modules.callbacks",
    "Preemption": "lightning_modules.callbacks",
    **{
        kind.title() + suffix: home.format(kind)
        for kind in ("classifier", "timbre", "translator")
        for suffix, home in (
            ("Task", "lightning_modules.{}.task"),
            ("Module", "lightning_modules.{}.module"),
            ("DataModule", "datamodules.loading.{}"),
        )
    },
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'lightning_modules' has no attribute '{name}'")
    return getattr(importlib.import_module(_HOMES[name]), name)
