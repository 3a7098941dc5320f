"""Slurm, from the login node."""

import os
import re
from collections.abc import Sequence

from cluster.jobs.endings import first_failure, forget_endings, last_endings
from cluster.jobs.profiles import SlurmProfile
from cluster.jobs.programs import output_of, require
from cluster.jobs.record import ENDING, SLURM_LOG, SLURM_SCRIPT, Job, JobStatus, job_of
from cluster.jobs.slurm_script import sbatch_environment, script
from cluster.jobs.workload import JobSize
from timbreworks.errors import InputError, TimbreworksError
from timbreworks.files import write_text
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.logs import tail

_WAITING = ("PENDING", "CONFIGURING", "SUSPENDED", "STOPPED", "RESV_DEL_HOLD", "SPECIAL_EXIT")
_KILLED = ("NODE_FAIL", "OUT_OF_MEMORY", "TIMEOUT", "PREEMPTED", "DEADLINE", "BOOT_FAIL")
_ENDED = ("COMPLETED", "CANCELLED", "FAILED", *_KILLED)
_NO_ANSWER = re.compile("gave no answer|Socket timed out|Zero Bytes|receive failure")


def check_present() -> None:
    require("sbatch", "Launch from a login node of the Slurm cluster, or see the script with --dry-run.")


def place_of(profile: SlurmProfile) -> dict[str, str]:
    """Kept with the job: clusters share file systems, and squeue answers for the one that it is asked on."""
    return {"clusters": profile.clusters() or _setting("ClusterName"), "user": str(os.getuid())}


def check_is_same(job: Job, seen: JobStatus) -> None:
    """For a job that Slurm has, and the run folder does not."""
    raise InputError(
        f"Slurm still has a job for {job.run_dir}, but its record there is gone. End it with "
        f"`{' '.join(['scancel', *_cluster_option(job)])} --name={job.name}`."
    )


def render(job: Job, size: JobSize, profile: SlurmProfile) -> str:
    return script(job, size, profile)


def submit(job: Job, size: JobSize, profile: SlurmProfile) -> None:
    run = RunFolder(job.run_dir)
    forget_endings(run)
    write_text(file := run.job / SLURM_SCRIPT, script(job, size, profile))
    try:
        answer = output_of(
            "sbatch", "--parsable", str(file), environment=sbatch_environment(job, size, profile)
        )
    except TimbreworksError as error:
        cause = str(error).replace("sbatch failed: ", "").replace("sbatch: error: ", "").rstrip(".")
        if _NO_ANSWER.search(cause):  # a busy controller may have taken it all the same
            raise TimbreworksError(
                f"Slurm did not say whether it took the job ({cause}). The same launch finds out."
            ) from None
        raise InputError(
            f"sbatch refused the job: {cause}. Check the profile, and any SBATCH_ variables."
        ) from None
    # A site's wrapper may print more than NUMBER;CLUSTER. The job is found by its name in any case.
    for found in re.finditer(r"^(\d+)(?:;(\S+))?$", answer, re.MULTILINE):
        job.id = found[1]
        job.place |= {"clusters": found[2]} if found[2] else {}


def cancel(job: Job) -> None:
    output_of("scancel", *_cluster_option(job), f"--name={job.name}")


def log_text(job: Job, lines: int) -> str:
    return ""  # it is in the run folder


def query(jobs: Sequence[Job]) -> list[JobStatus | None]:
    """By name, which is known before a job is submitted, and which no other job takes when numbers wrap."""
    where = _cluster_option(jobs[0])
    listed = "".join(_squeue(jobs, option) for option in _separately(where, jobs[0]))
    rows = [line.strip().split("|", 3) for line in listed.splitlines() if line.count("|") >= 3]
    # The newest of each name, and one that is active before any that has ended.
    newest = {name: rest for name, *rest in sorted(rows, key=lambda row: row[1] not in _ENDED)}
    is_hidden = any(job.name not in newest for job in jobs) and _hides_jobs_of(jobs[0], where)
    hidden = JobStatus("unknown", "Slurm shows this job only to the user who launched it.")
    return [
        hidden if is_hidden and job.name not in newest else _job_status(job, *newest.get(job.name, ()))
        for job in jobs
    ]


def _squeue(jobs: Sequence[Job], where: list[str]) -> str:
    names, columns = ",".join(job.name for job in jobs), "--Format=Name:|,State:|,RestartCnt:|,Reason:"
    try:
        return output_of(
            "squeue", *where, "--noheader", "--all", "--states=all", "--sort=i", f"--name={names}", columns
        )
    except TimbreworksError as error:
        if not where:
            raise
        raise TimbreworksError(
            f"The cluster {where[0].partition('=')[2]} cannot be asked from here ({error}). Ask there. If "
            "the job has ended, deleting the run's job/job.json frees it for another cluster."
        ) from None


def _separately(where: list[str], job: Job) -> list[list[str]]:
    """Given several clusters, squeue skips one that is down. That will do only before a job is submitted."""
    stored = "," in "".join(where) and job_of(RunFolder(job.run_dir), {})
    if stored and stored.place == job.place:
        return [[f"--clusters={name}"] for name in job.place["clusters"].split(",")]
    return [where]


def _cluster_option(job: Job) -> list[str]:
    """None for this machine's own cluster, since --clusters needs an accounting database."""
    clusters = job.place.get("clusters")
    return [f"--clusters={clusters}"] if clusters and clusters != _setting("ClusterName") else []


def _hides_jobs_of(job: Job, where: list[str]) -> bool:
    is_own = job.place.get("user", str(os.getuid())) == str(os.getuid())
    return not is_own and "jobs" in _setting("PrivateData", *where).split(",")


def _setting(name: str, *where: str) -> str:
    found = re.search(rf"^{name} *= *(\S+)", output_of("scontrol", *where, "show", "config"), re.MULTILINE)
    return found[1] if found else ""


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
