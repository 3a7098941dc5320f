"""`launch`: check the work, and submit it unless a job for this run exists already."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock

from cluster.jobs import kubernetes
from cluster.jobs.following import SCHEDULERS, stable_status
from cluster.jobs.profiles import KubernetesProfile, Profile
from cluster.jobs.record import Job, JobStatus, SchedulerName, job_of, name_for
from cluster.jobs.workload import Workload, check_printable
from timbreworks.errors import InputError
from timbreworks.progress import log
from timbreworks.runs.lock import has_writer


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
    if isinstance(profile, KubernetesProfile):
        job.place = kubernetes.place_of(profile)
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
    # The scheduler may know of a job that this machine does not: its record may be elsewhere, or deleted.
    others = [stored] if stored and (stored.name, stored.place) == (job.name, job.place) else [stored, job]
    for other in filter(None, others):
        job_status = stable_status(other) or JobStatus("killed")
        changes = work.changes_from(other)
        if job_status.is_active and changes:
            raise InputError(
                f"{other.label} is {job_status.state} for {work.run.path} with other settings:\n  "
                + "\n  ".join(changes)
                + "\nEnd it with `timbreworks runs cancel`, or choose another run folder."
            )
        if job_status.is_active and other is job:
            SCHEDULERS[job.scheduler].check_is_same(job)
            job.save()
        is_done = job_status.state == "finished" and other is stored and not changes
        if job_status.is_active or (is_done and not work.run.record_file.exists()):
            return Launch(other, job_status.state)
    if work.is_finished():
        return Launch(stored, "finished")
    if job.scheduler == "kubernetes" and has_writer(work.run.path):
        raise InputError(f"{work.run.path} is locked: another process is writing there. Wait for it.")
    return None


@contextmanager
def _one_at_a_time(job: Job) -> Iterator[None]:
    """Not the run's own lock, which the job may want at once."""
    job.file.parent.mkdir(exist_ok=True)
    with FileLock(job.file.with_name(".lock")):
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
