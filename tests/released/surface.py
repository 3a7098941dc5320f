"""The public surface as lines of text. `python -m tests.released.surface` prints it."""

import dataclasses
import inspect
from pathlib import Path

import cluster
import datamodules
import lightning_modules
import sweeps
import timbreworks
import typer
from cluster.jobs.profiles import PROFILES
from datamodules.preparation import PREPARE
from lightning_modules.tasks import TASKS
from sweeps.studies import STUDIES
from sweeps.tasks import task_class
from timbreworks.dashboard.access import Access
from timbreworks.dashboard.app import build_app
from timbreworks.dashboard.catalogue import Catalogue
from timbreworks.dashboard.listening.storage import ListeningTests
from timbreworks.exporting.job import EXPORT
from timbreworks.metrics.scores import Scores
from timbreworks.optimisation.folders import FolderResult
from timbreworks.settings import Schema
from timbreworks.settings import setting
from timbreworks.trained.classifier import Classifier
from timbreworks.trained.streaming import TimbreStream
from timbreworks.trained.timbre import RESYNTH, Timbre
from timbreworks.trained.translator import TRANSLATE, Translator
from timbreworks.transfer.config import TEXTURE, TRANSFER
from timbreworks.transfer.hybrids import HYBRID
from timbreworks.transfer.jobs import Result
from timbreworks_cli.main import app

SCHEMAS = {
    "transfer": TRANSFER,
    "texture": TEXTURE,
    "hybrid": HYBRID,
    "resynth": RESYNTH,
    "translate": TRANSLATE,
    "prepare": PREPARE,
    **{kind: task.schema for kind, task in TASKS.items()},
    **{f"sweep-{task}": Schema(task_class(task).config_type) for task in ("transfer", "texture", "timbre")},
    **PROFILES,
    "export": EXPORT,
}
_METHODS = (
    Classifier.classify,
    Timbre.resynth,
    Timbre.resynth_to,
    Translator.translate,
    Translator.blend,
    timbreworks.Extractor.__init__,
    timbreworks.Extractor.forward,
)
# Public since release 0.2.
_CLASS_METHODS = {
    Timbre: "stream",
    TimbreStream: "__call__ flush",
    datamodules.Layout: "recognises read expected_classes",
    datamodules.Listing: "entry named required",
    lightning_modules.Task: "splits metadata check load evaluate score",
    lightning_modules.TrainingModule: (
        "build_model compute_losses validation_metrics monitored_loss log_media log_audio save"
    ),
    lightning_modules.AudioDataModule: (
        "training_example validation_example collate collate_validation validation_group cropper batch"
    ),
    lightning_modules.RunFolderLogger: "__init__",
    lightning_modules.ExactResume: "__init__ latest",
}


def commands(command=None, path=()):
    command = command or typer.main.get_command(app)
    if not hasattr(command, "commands"):
        return {path: command}
    return {
        k: v for name, inner in command.commands.items() for k, v in commands(inner, (*path, name)).items()
    }


def _arguments(name, function):
    """A line for each, so that adding one changes no other."""
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        where = f" at {place}" if parameter.kind is parameter.POSITIONAL_OR_KEYWORD else ""
        yield f"python {name}({parameter.replace(annotation=parameter.empty)}{where})"


def lines():
    for package in (timbreworks, datamodules, cluster, sweeps):
        for name in package.__all__:
            member, full_name = getattr(package, name), f"{package.__name__}.{name}"
            yield from (
                _arguments(full_name, member) if inspect.isfunction(member) else [f"python {full_name}"]
            )
    for method in _METHODS:
        yield from _arguments(method.__qualname__, method)
    for result in (Result, Scores):
        yield from (f"python {result.__name__}.{field.name}" for field in dataclasses.fields(result))
    yield from (f"python lightning_modules.{name}" for name in lightning_modules.__all__)
    yield from _arguments("lightning_modules.build", lightning_modules.build)
    yield from _arguments("timbreworks.settings.setting", setting)
    for owner, names in _CLASS_METHODS.items():
        for name in names.split():
            yield from _arguments(f"{owner.__name__}.{name}", getattr(owner, name))
    for record in (FolderResult, datamodules.Entry, datamodules.Skipped):
        yield from (f"python {record.__name__}.{field.name}" for field in dataclasses.fields(record))
    yield from (f"command {option.opts[0]}" for option in typer.main.get_command(app).params)
    for path, command in commands().items():
        yield f"command {' '.join(path)}"
        flags = (flag for option in command.params for flag in option.opts if flag.startswith("-"))
        yield from (f"command {' '.join(path)} {flag}" for flag in flags)
    for name, schema in SCHEMAS.items():
        yield from (f"setting {name} {key}" for key in schema.fields if not key.startswith("base."))
        yield from (f"preset {name} {preset}" for preset in schema.presets)
    yield from (f"study {name}" for name in STUDIES)
    site = build_app(Catalogue(Path()), ListeningTests(Path()), Access("127.0.0.1", None))
    yield from (f"route {method} {route.path}" for route in site.routes for method in sorted(route.methods))


if __name__ == "__main__":
    print(*lines(), sep="\n")
