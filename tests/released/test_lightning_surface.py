"""The public names of `lightning_modules`, which are newer than surface.txt's list of packages."""

import inspect

import lightning_modules

MODELS = ("Classifier", "Timbre", "Translator")
NAMES = {"build", "Task", "TrainingConfig", "TrainingModule", "AudioDataModule"}
NAMES |= {"RunFolderLogger", "ExactResume", "Preemption"}
NAMES |= {model + part for model in MODELS for part in ("Task", "Module", "DataModule")}


def test_no_name_comes_or_goes_by_accident():
    assert set(lightning_modules.__all__) == NAMES
    assert all(callable(getattr(lightning_modules, name)) for name in NAMES)
    assert {"preset", "config"} <= inspect.signature(lightning_modules.build).parameters.keys()
