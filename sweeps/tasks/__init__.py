"""What a sweep can tune. To add a task, write a SweepTask and a default space, and list it here."""

import importlib

from sweeps.tasks.base import SweepTask

# By name, since a worker that makes audio should not wait for the training code to load.
_TASKS = {
    "transfer": "transfer:TransferTask",
    "texture": "texture:TextureTask",
    "classifier": "training:ClassifierTask",
    "timbre": "training:TimbreTask",
    "translator": "training:TranslatorTask",
}


def task_class(name: str) -> type[SweepTask]:
    module, _, attribute = _TASKS[name].partition(":")
    return getattr(importlib.import_module(f"{__name__}.{module}"), attribute)
