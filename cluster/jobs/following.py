"""The true state of runs: what their folders say, put right by what their schedulers say."""

import os
import time
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from types import ModuleType

from cluster.jobs import kubernetes, slurm
from cluster.jobs.record import ENDING, Job, JobStatus, job_of, kubernetes_files, preparation_folder, read_job
from timbreworks.errors import InputError, TimbreworksError
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.status import Status, find_runs, folder_status

# Each has check_present, place_of, check_is_same, render, submit, query, cancel and log_text.
# `query` takes jobs of one place. It gives None only where the scheduler has said that a job is not there.
SCHEDULERS: dict[str, ModuleType] = {"slurm": slurm, "kubernetes": kubernetes}
_ENDING_SECONDS = 180
_POLL_SECONDS = 0.5
_FORGOTTEN = "The scheduler no longer has its job. The same launch continues it."


def true_statuses(runs: Sequence[RunFolder]) -> list[Status]:
    """Each cluster is asked once."""
    remote, statuses = kubernetes_files(), dict[int, Status]()
    launched: dict[tuple[str, str], dict[int, Job]] = defaultdict(dict)
    for number, run in enumerate(runs):
        try:
            if job := job_of(run, remote):
                launched[job.scheduler, str(job.place)][number] = job
            else:
                statuses[number] = folder_status(run)
        except InputError as error:
            statuses[number] = Status("unreadable", str(error))
    for (name, _), jobs in launched.items():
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
    if (job_status := stable_status(job)) and job_status.state == "unknown":
        raise TimbreworksError(f"{job.label} was not cancelled. {job_status.detail}")
    if job_status and job_status.is_active:
        job.cancelled = True  # first, so that the job does not requeue itself
        job.save()
        try:
            SCHEDULERS[job.scheduler].cancel(job)
        except TimbreworksError:
            replace(job, cancelled=False).save()
            raise
        job_status = stable_status(job, until_ended=True)
    return _status(run, job, job_status)


def runs_under(root: Path | None) -> list[RunFolder]:
    """The runs in a folder, here or as the pods see it. With none, those here and all on Kubernetes."""
    runs = find_runs(root or Path())
    if not root or not root.is_dir() or any(map(_was_launched_elsewhere, runs)):
        kubernetes.find_jobs()
    found = {run.path.absolute() for run in runs}
    known = (RunFolder(read_job(file).run_dir) for file in kubernetes_files().values())
    remote = [run for run in known if not root or run.path.is_relative_to(root.absolute())]
    return runs + [run for run in remote if run.path not in found]


def run_at(path: Path) -> RunFolder:
    """The run that a user means by a run folder or a dataset, here or as the pods see it."""
    run, preparing = RunFolder(os.path.normpath(path)), preparation_folder(str(path))
    is_here = run.record_file.exists()
    if _was_launched_elsewhere(run) if is_here else not (job_of(run) or job_of(preparing)):
        kubernetes.find_jobs()
    if not is_here and not job_of(run):
        if job_of(preparing):
            return preparing
        run.record()  # for its refusal
    return run


def _was_launched_elsewhere(run: RunFolder) -> bool:
    """A Slurm job would have left its folder in the run's."""
    with suppress(InputError):
        return bool(run.record().get("job")) and not run.job.exists() and not job_of(run)
    return False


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
