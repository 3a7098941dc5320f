"""The true state of runs: what their folders say, put right by what their schedulers say."""

import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from types import ModuleType

from cluster.jobs import kubernetes, slurm
from cluster.jobs.record import ENDING, Job, JobStatus, job_of, kubernetes_files, read_job
from timbreworks.errors import InputError, TimbreworksError
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.status import Status, folder_status

# Each has check_present, check_is_same, render, submit, query, cancel and log_text.
SCHEDULERS: dict[str, ModuleType] = {"slurm": slurm, "kubernetes": kubernetes}
_ENDING_SECONDS = 180
_POLL_SECONDS = 0.5
_FORGOTTEN = "The scheduler no longer has its job. The same launch continues it."


def true_statuses(runs: Sequence[RunFolder]) -> list[Status]:
    """Each scheduler is asked once."""
    remote, statuses = kubernetes_files(), dict[int, Status]()
    launched: dict[str, dict[int, Job]] = defaultdict(dict)
    for number, run in enumerate(runs):
        try:
            if job := job_of(run, remote):
                launched[job.scheduler][number] = job
            else:
                statuses[number] = folder_status(run)
        except InputError as error:
            statuses[number] = Status("unreadable", str(error))
    for name, jobs in launched.items():
        try:
            job_statuses = SCHEDULERS[name].query(list(jobs.values()))
        except TimbreworksError as error:
            job_statuses = [JobStatus("unknown", str(error))] * len(jobs)
        for (number, job), job_status in zip(jobs.items(), job_statuses, strict=True):
            statuses[number] = _status(runs[number], job, job_status)
    return [statuses[number] for number in range(len(runs))]


def stable_status(job: Job, until_ended: bool = False) -> JobStatus | None:
    """The job's state, once it is no longer between two."""
    deadline = time.monotonic() + _ENDING_SECONDS
    while True:
        (job_status,) = SCHEDULERS[job.scheduler].query([job])
        is_transient = job_status == ENDING or (until_ended and job_status and job_status.is_active)
        if not is_transient or time.monotonic() > deadline:
            return job_status
        time.sleep(_POLL_SECONDS)


def cancel(run: RunFolder) -> Status:
    """The job saves as it ends. Returns once it has gone."""
    if not (job := job_of(run)):
        run.record()
        raise InputError(f"{run.path} was not launched on a scheduler. Stop its command with Ctrl-C.")
    if (job_status := stable_status(job)) and job_status.is_active:
        job.cancelled = True  # first, so that the job does not requeue itself
        job.save()
        try:
            SCHEDULERS[job.scheduler].cancel(job)
        except TimbreworksError:
            replace(job, cancelled=False).save()
            raise
        job_status = stable_status(job, until_ended=True)
    return _status(run, job, job_status)


def remote_runs() -> list[RunFolder]:
    """Those launched on Kubernetes from here, whose folders this machine may not see."""
    return [RunFolder(read_job(file).run_dir) for file in kubernetes_files().values()]


def _status(run: RunFolder, job: Job, seen: JobStatus | None) -> Status:
    if seen and seen.is_active:
        return Status(seen.state, seen.detail, job.label)
    folder = folder_status(run) if run.record_file.exists() else None
    if folder and (folder.state == "unreadable" or run.record().get("job", job.name) != job.name):
        return folder  # it has been continued by hand since
    if folder and (
        folder.state == "running" or (folder.state == "finished" and seen and seen.state == "unknown")
    ):
        return replace(folder, job=job.label)
    if seen:
        return Status(seen.state, seen.detail, job.label)
    if folder and folder.state in ("finished", "failed"):
        return replace(folder, job=job.label)
    return Status("cancelled", None, job.label) if job.cancelled else Status("killed", _FORGOTTEN, job.label)
