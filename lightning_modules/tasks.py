"""The kinds of model that can be trained. To add one, write its Task and list it here."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from datamodules.preparation import PrepareConfig
from datamodules.storage.dataset import Dataset
from lightning_modules.classifier import evaluation as classifier_evaluation
from lightning_modules.classifier import task as classifier
from lightning_modules.evaluation import Request
from lightning_modules.timbre import evaluation as timbre_evaluation
from lightning_modules.timbre import task as timbre
from lightning_modules.translator import evaluation as translator_evaluation
from lightning_modules.translator import task as translator
from timbreworks.errors import InputError, unknown_name
from timbreworks.runs.model_file import read_description
from timbreworks.settings import Schema

if TYPE_CHECKING:
    from datamodules.loading.steps import StepDataModule
    from lightning_modules.base import StepModule


@dataclass(frozen=True)
class Task:
    schema: Schema[Any]
    # Both take the config, the dataset and whether the run is new. `check` refuses all that would fail later.
    check: Callable[[Any, Dataset, bool], None]
    build: Callable[[Any, Dataset, bool], tuple["StepModule", "StepDataModule"]]
    evaluate: Callable[[Request], dict[str, Any]]
    preparation: PrepareConfig | None = None  # for a corpus that is given in place of a dataset


TASKS = {
    "classifier": Task(
        classifier.CLASSIFIER, classifier.check, classifier.build, classifier_evaluation.evaluate
    ),
    "timbre": Task(timbre.TIMBRE, timbre.check, timbre.build, timbre_evaluation.evaluate, timbre.PREPARATION),
    "translator": Task(
        translator.TRANSLATOR, translator.check, translator.build, translator_evaluation.evaluate
    ),
}


def task_named(kind: str) -> Task:
    if kind not in TASKS:
        raise unknown_name("The kind of model", kind, TASKS)
    return TASKS[kind]


def evaluate(request: Request) -> dict[str, Any]:
    record = request.run.record()  # a model file alone does not say what it was trained on
    if record["kind"] == "sweep" and request.run.model_file.exists():
        raise InputError(f"{request.run.path} holds a sweep. Name a trial's own folder, trials/N/run.")
    kind = read_description(request.run.path)["kind"]
    if kind != "translator" and (request.classifier or request.notes):
        raise InputError(
            f"--classifier and --notes are for a translator, and {request.run.path} holds a {kind} model."
        )
    return {"kind": kind} | task_named(kind).evaluate(request)
