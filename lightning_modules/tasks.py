"""The kinds of model that can be trained. To add one, write its Task and list it here."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from datamodules.dataset import Dataset
from lightning_modules.classifier import task as classifier
from timbreworks.errors import unknown_name
from timbreworks.settings import Schema

if TYPE_CHECKING:
    from datamodules.steps import StepDataModule
    from lightning_modules.base import StepModule


@dataclass(frozen=True)
class Task:
    schema: Schema[Any]
    # Both take the config, the dataset and whether the run is new. `check` refuses all that would fail later.
    check: Callable[[Any, Dataset, bool], None]
    build: Callable[[Any, Dataset, bool], tuple["StepModule", "StepDataModule"]]


TASKS = {"classifier": Task(classifier.CLASSIFIER, classifier.check, classifier.build)}


def task_named(kind: str) -> Task:
    if kind not in TASKS:
        raise unknown_name("The kind of model", kind, TASKS)
    return TASKS[kind]
