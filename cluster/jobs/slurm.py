"""Slurm, from the login node."""

from collections.abc import Sequence

from cluster.jobs.endings import first_failure, forget_endings, last_endings
from cluster.jobs.profiles import SlurmProfile
from cluster.jobs.programs import output_of, require
from cluster.jobs.record import ENDING, SLURM_LOG, Job, JobStatus
from cluster.jobs.workload import JobSize
from timbreworks.errors import InputError
from timbreworks.files import write_text
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.logs import tail

_WAITING = ("PENDING", "CONFIGURING", "SUSPENDED", "STOPPED", "RESV_DEL_HOLD", "SPECIAL_EXIT")
_KILLED = ("NODE_FAIL", "OUT_OF_MEMORY", "TIMEOUT", "PREEMPTED", "DEADLINE", "BOOT_FAIL")
_ENDED = ("COMPLETED", "CANCELLED", "FAILED", *_KILLED)


def check_present() -> None:
    require("sbatch", "Launch from a login node of the Slurm cluster, or see the script with --dry-run.")


def check_is_same(job: Job) -> None:
    """For a job that Slurm has, and the run folder does not."""
    raise InputError(
        f"Slurm still has a job for {job.run_dir}, but its record there is gone. End it with "
        f"`scancel --name={job.name}`."
    )


def render(job: Job, size: JobSize, profile: SlurmProfile) -> str:
    from cluster.jobs.slurm_script import script  # those who only follow jobs need no submitit

    return script(job, size, profile)


def submit(job: Job, size: JobSize, profile: SlurmProfile) -> None:
    from cluster.jobs import slurm_script

    run = RunFolder(job.run_dir)
    forget_endings(run)
    write_text(run.job / "job.sh", render(job, size, profile))
    job.id = slurm_script.submit(job, size, profile)


def cancel(job: Job) -> None:
    output_of("scancel", f"--name={job.name}")


def log_text(job: Job, lines: int) -> str:
    return ""  # it is in the run folder


def query(jobs: Sequence[Job]) -> list[JobStatus | None]:
    """By name, which is known before a job is submitted, and which no other job takes when numbers wrap."""
    names = ",".join(job.name for job in jobs)
    columns = "--Format=Name:|,State:|,RestartCnt:|,Reason:"
    listed = output_of(
        "squeue", "--noheader", "--all", "--states=all", "--sort=i", f"--name={names}", columns
    )
    newest = {name: rest for name, *rest in (line.strip().split("|", 3) for line in listed.splitlines())}
    return [_job_status(job, *newest.get(job.name, ())) for job in jobs]


def _job_status(
    job: Job, state: str | None = None, requeues: str = "0", reason: str = ""
) -> JobStatus | None:
    if state is None or state in _ENDED:
        return _how_it_ended(job, state)
    again = f" after requeue {requeues}" if requeues != "0" else ""
    if state in _WAITING or state.startswith("REQUEUE"):
        return JobStatus("queued", f"Slurm has it {state.lower()}{again}: {reason}.", is_active=True)
    if state in ("COMPLETING", "STAGE_OUT"):
        return ENDING
    return JobStatus("running", f"Continuing{again}." if again else None, is_active=True)


def _how_it_ended(job: Job, state: str | None) -> JobStatus | None:
    run = RunFolder(job.run_dir)
    endings = last_endings(run)
    first = next((ending for ending in endings if ending.node == 0), None)
    if first and first.exit_code == 0:
        return JobStatus("finished")
    if job.cancelled or state == "CANCELLED":
        return JobStatus("cancelled")
    if failure := first_failure(endings):
        return JobStatus("failed", f"Node {failure.node} ({failure.host}): {failure.message}")
    if first and first.was_stopped:
        return JobStatus("stopped", first.message)
    if state in _KILLED:
        return JobStatus("killed", f"Slurm ended it as {state}. The same launch continues it.")
    log = run.job / SLURM_LOG
    if state:
        log_end = f" Its log ends: {tail(log, 1)}" if log.is_file() else " It could not write its log."
        return JobStatus("failed", f"It ended before the command did.{log_end}")
    return None
