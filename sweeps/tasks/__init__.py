"""What a sweep can tune: transfer, texture, or the training of any task."""

import pkgutil

from sweeps.tasks.base import SweepTask

# By name, since a worker that makes audio should not wait for the training code to load.
_AUDIO_TASKS = {"transfer": "transfer:TransferTask", "texture": "texture:TextureTask"}


def task_class(name: str) -> type[SweepTask]:
    if name in _AUDIO_TASKS:
        return pkgutil.resolve_name(f"{__name__}.{_AUDIO_TASKS[name]}")
    from sweeps.tasks.training import training_task_class

    return training_task_class(name, [*_AUDIO_TASKS])
