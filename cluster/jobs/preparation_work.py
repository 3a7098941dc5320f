"""`data prepare` as a scheduler's job."""

from pathlib import Path

from cluster.jobs.following import true_statuses
from cluster.jobs.profiles import KubernetesProfile, Profile
from cluster.jobs.record import PARALLEL_PREPARE, job_of, preparation_folder
from cluster.jobs.workload import CPUS_PER_GPU, JobSize, Workload, full_location, setting_overrides
from datamodules.preparation import PrepareConfig, check_preparation
from datamodules.storage.dataset import is_dataset
from timbreworks.errors import InputError
from timbreworks.runs.folder import RunFolder


class PreparationWorkload(Workload):
    """Its `run` holds only the job's record and logs, since a dataset's folder takes no other files."""

    kind, data = "prepare", ""

    def __init__(
        self, config: PrepareConfig, source: str, output: str, layout: str | None, profile: Profile
    ) -> None:
        self.config, self._layout = config, layout
        self.data, self._output = full_location(source), full_location(output)
        self.run = preparation_folder(self._output)
        if "://" in output and isinstance(profile, KubernetesProfile):  # it only names the job and its volume
            volume = profile.mount_path or ("/data" if "://" in source else Path(self.data).parent)
            self.run = RunFolder(Path(volume, self.run.path.name))
        # It takes no GPU, so that the profile for training serves as it is.
        cpus = profile.cpus or config.workers or (profile.gpus or 0) * CPUS_PER_GPU or 1
        self.size = JobSize(profile.nodes or 1, 0, cpus)

    @property
    def job_kind(self) -> str:
        return PARALLEL_PREPARE if self.size.nodes > 1 else self.kind

    def words(self) -> list[str]:
        layout = ["--layout", self._layout] if self._layout else []
        return [
            "data",
            "prepare",
            self.data,
            "--output",
            self._output,
            *layout,
            *setting_overrides(self.config),
        ]

    def inputs(self) -> list[str]:
        return [] if "://" in self.data else [self.data]

    def identity(self) -> dict[str, object]:
        return super().identity() | {"the layout": self._layout, "the dataset": self._output}

    def check_folder(self) -> None:
        if self.run.path.is_relative_to(self.data):
            raise InputError(
                f"The job's logs, in {self.run.path}, would lie inside the corpus. Write elsewhere."
            )
        self.run.check_settings(self.kind, self.config)

    def check_inputs(self) -> None:
        check_preparation(self.data, self._output, self._layout)

    def is_finished(self) -> bool:
        """Any other dataset there is for the job to judge, since that takes a walk through the corpus."""
        job = job_of(self.run)
        if not job or self.changes_from(job):
            return False
        return true_statuses([self.run])[0].state == "finished" and is_dataset(self._output)
