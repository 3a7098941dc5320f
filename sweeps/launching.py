"""A sweep as a scheduler's job."""

import math
from copy import deepcopy

from cluster.jobs.profiles import Profile
from cluster.jobs.workload import CPUS_PER_GPU, JobSize, Workload, full_location, setting_overrides
from datamodules.preparation import check_source
from datamodules.storage.dataset import is_dataset
from sweeps.earlier import check_earlier
from sweeps.resolve import resolve_spec
from sweeps.results.summary import Results
from sweeps.running import KIND, check_folder, check_methods, has_work
from sweeps.studies import Study
from sweeps.tasks import task_class
from timbreworks.runs.folder import RunFolder


class SweepWorkload(Workload):
    kind = KIND

    def __init__(self, study: Study, run: RunFolder, profile: Profile) -> None:
        self.config, self.run, self._classifier = study.config, run, study.classifier
        data = study.classifier[0] if study.classifier else getattr(study.config, "data", None)
        self.data = data and full_location(data)
        self._checkable = deepcopy(study.config)
        if study.classifier:  # the job itself trains those weights
            self._checkable.base.extractor.weights = None
        self._task = task_class(study.config.task)(self._checkable)
        request = self._task.resource_request()
        gpus = math.ceil((request.gpus or 0) * request.devices) if profile.gpus is None else profile.gpus
        cpus = profile.cpus or max(math.ceil(request.cpus) * request.devices, gpus * CPUS_PER_GPU)
        self.size = JobSize(profile.nodes or 1, gpus, cpus)
        # Spelt out, or the job would take the CPU beside GPUs that it cannot use.
        self._checkable.resources.gpus = request.allocate([(cpus, gpus)])[0].gpus or request.gpus

    def words(self) -> list[str]:
        words = ["sweep", "--run-dir", str(self.run.path), *setting_overrides(self._checkable)]
        if not self._classifier:
            return words
        study = ["--study", "trained-weights", "--data", str(self.data), *self._task.input_files()]
        return words + study + setting_overrides(self._classifier[1], "classifier.")

    def inputs(self) -> list[str]:
        folders = [place for place in (self.data, self.config.start_from) if place and "://" not in place]
        return self._task.input_files() + folders

    def check_folder(self) -> None:
        check_folder(self.config, self.run)

    def check_inputs(self) -> None:
        if self.data:
            check_source(self.data)
        self._task.check()
        check_methods(self._task)
        check_earlier(self._task, self.run)

    def claim(self) -> None:
        with self.run.claimed(KIND, self.config, resolve_spec):
            data = getattr(self.config, "data", None)
            if not data or is_dataset(data):
                self.run.check_data(self._task.prepare(self.run)[0])

    def is_finished(self) -> bool:
        is_over = self.run.record_file.exists() and self.run.record()["status"] == "finished"
        return is_over and not has_work(self._task, Results(self._task, self.run))
