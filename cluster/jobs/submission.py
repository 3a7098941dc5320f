"""`launch`: check the work, and submit it unless a job for this run exists already."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from cluster.jobs import kubernetes
from cluster.jobs.following import SCHEDULERS, stable_status
from cluster.jobs.profiles import KubernetesProfile, Profile
from cluster.jobs.record import Job, JobStatus, SchedulerName, job_of, name_for
from cluster.jobs.workload import Workload, check_printable
from timbreworks.errors import InputError, TimbreworksError
from timbreworks.locks import Locked, locked
from timbreworks.progress import log
from timbreworks.runs.lock import LOCK_FILE, has_writer


@dataclass(frozen=True)
class Launch:
    job: Job | None  # None for a run that was finished without one
    state: str
    is_new: bool = False


def dry_run(work: Workload, profile: Profile) -> str:
    """The script or the manifests. It writes nothing, and asks no cluster."""
    job = _checked_job(work, profile)
    _check_inputs(work, job)
    return SCHEDULERS[job.scheduler].render(job, work.size, profile)


def launch(work: Workload, profile: Profile) -> Launch:
    job = _checked_job(work, profile)
    scheduler = SCHEDULERS[job.scheduler]
    scheduler.check_present()
    job.place = scheduler.place_of(profile)
    if found := _existing(work, job):
        return found
    _check_inputs(work, job)
    if job.scheduler == "slurm":
        work.claim()
    with _one_at_a_time(job):
        if found := _existing(work, job):
            return found
        with _recorded(job):
            if job.scheduler == "slurm":
                work.run.update(job=job.name)
            scheduler.submit(job, work.size, profile)
    return Launch(job, "queued", is_new=True)


def _checked_job(work: Workload, profile: Profile) -> Job:
    is_remote = isinstance(profile, KubernetesProfile)
    check_printable(words := work.words())
    if not is_remote or work.run.record_file.exists():
        work.check_folder()
    scheduler: SchedulerName = "kubernetes" if is_remote else "slurm"
    job = Job(scheduler, name_for(work.run), str(work.run.path), work.job_kind, words, work.identity())
    if isinstance(profile, KubernetesProfile):
        kubernetes.check_paths(job, work.inputs(), profile)
    return job


def _check_inputs(work: Workload, job: Job) -> None:
    unseen = [path for path in work.inputs() if not Path(path).exists()]
    if job.scheduler == "kubernetes" and unseen:
        log.warning("%s is not on this machine, so only the job can check the data.", unseen[0])
    else:
        work.check_inputs()


def _existing(work: Workload, job: Job) -> Launch | None:
    stored = job_of(work.run)
    seen = stored and _answer_about(stored)
    if stored and seen and seen.digest in (None, stored.digest):  # or else another machine has launched since
        changes = work.changes_from(stored)
        if seen.is_active and changes:
            raise InputError(
                f"{stored.label} is {seen.state} for {work.run.path} with other settings:\n  "
                + "\n  ".join(changes)
                + "\nEnd it with `timbreworks runs cancel`, or choose another run folder."
            )
        if seen.is_active or (not changes and _is_done(work, seen)):
            return Launch(stored, seen.state)
    elif stored and seen and seen.is_active and stored.place != job.place:
        SCHEDULERS[stored.scheduler].check_is_same(job, seen)
        return Launch(stored, seen.state)
    # The scheduler may know of a job that this machine does not: its record may be elsewhere, or deleted.
    if not stored or (stored.name, stored.place) != (job.name, job.place):
        seen = _answer_about(job)
    if seen and (seen.is_active or (seen.digest == job.digest and _is_done(work, seen))):
        SCHEDULERS[job.scheduler].check_is_same(job, seen)
        job.save()
        return Launch(job, seen.state)
    if work.is_finished():
        return Launch(stored, "finished")
    if job.scheduler == "kubernetes" and has_writer(work.run.path):
        raise Locked(work.run.path)
    return None


def _answer_about(job: Job) -> JobStatus | None:
    if (seen := stable_status(job)) and seen.state == "unknown":
        raise TimbreworksError(f"{job.label} may still be active, so nothing is submitted. {seen.detail}")
    return seen


def _is_done(work: Workload, seen: JobStatus) -> bool:
    """Where this machine sees the run folder, that knows best."""
    return seen.state == "finished" and not work.run.record_file.exists()


@contextmanager
def _one_at_a_time(job: Job) -> Iterator[None]:
    """Not the run's own lock, which the job may want at once."""
    job.file.parent.mkdir(exist_ok=True)
    with locked(job.file.with_name(LOCK_FILE)):
        yield


@contextmanager
def _recorded(job: Job) -> Iterator[None]:
    """Beforehand, so that a launch killed in between leaves no job that nobody knows of."""
    job.save()
    try:
        yield
    except InputError:
        job.file.unlink()
        raise
    job.save()
