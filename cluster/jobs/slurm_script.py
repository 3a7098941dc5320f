"""A job's batch script, written and submitted by submitit.

Its `submit` is not used. That would pickle a function into the run folder, and give requeueing to a signal
handler, which cannot wait for all ranks to save.
"""

import os
import shlex
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import submitit
from submitit.core.utils import FailedJobError

from cluster.jobs.profiles import SlurmProfile
from cluster.jobs.record import SLURM_LOG, Job
from cluster.jobs.workload import JobSize
from timbreworks.errors import InputError
from timbreworks.runs.folder import RunFolder


class _Executor(submitit.SlurmExecutor):
    @classmethod
    def affinity(cls) -> int:
        return 2  # a script can be written with no Slurm at hand


def script(job: Job, size: JobSize, profile: SlurmProfile) -> str:
    with _executor(job, size, profile) as executor:
        return executor._make_submission_file_text(_command(job, size, profile), "")


def submit(job: Job, size: JobSize, profile: SlurmProfile) -> str:
    """Returns the job's number."""
    # Launched from within another job, this one must not inherit that one's layout.
    site = {name: value for name, value in os.environ.items() if name.startswith(("SLURM_CONF", "SLURM_JWT"))}
    with _executor(job, size, profile) as executor, submitit.helpers.clean_env():
        os.environ.update(site)  # which clean_env takes away too
        try:
            return executor._submit_command(_command(job, size, profile)).job_id
        except FailedJobError as error:
            message = " ".join(str(error).replace("sbatch: error: ", "").strip().splitlines())
            raise InputError(f"sbatch refused the job: {message}. Check the profile.") from None


@contextmanager
def _executor(job: Job, size: JobSize, profile: SlurmProfile) -> Iterator[_Executor]:
    gres = ":".join(filter(None, ("gpu", profile.gpu_type, str(size.gpus)))) if size.gpus else None
    extra: dict[str, Any] = {
        key: True if value is None or str(value).lower() in ("true", "yes", "on") else value
        for key, value in (profile.options or {}).items()
        if str(value).lower() not in ("false", "no", "off")
    }
    log = _literal_pattern(str(RunFolder(job.run_dir).job / SLURM_LOG))
    # Not in the run folder, since submitit takes any %j or %t in a folder's name for its own.
    with tempfile.TemporaryDirectory() as scratch:
        executor = _Executor(scratch)
        executor.update_parameters(
            job_name=job.name,
            partition=profile.partition,
            account=profile.account,
            time=profile.time,
            nodes=size.nodes,
            ntasks_per_node=1,  # the command starts its node's ranks itself
            cpus_per_task=size.cpus,
            gres=gres,
            mem=profile.memory,
            signal_delay_s=profile.grace_seconds,
            setup=profile.setup or None,
            wckey=None,
            stderr_to_stdout=True,
            use_srun=False,
            additional_parameters=extra | {"output": log, "requeue": True},
        )
        yield executor


def _command(job: Job, size: JobSize, profile: SlurmProfile) -> str:
    lines = [
        ["srun", "--label", "--kill-on-bad-exit=1", "--export=ALL", f"--cpus-per-task={size.cpus}"],
        [profile.python or sys.executable, "-P", "-m", "cluster.jobs.slurm_node"],
        [f"--run-dir={job.run_dir}", f"--max-requeues={profile.max_requeues}"],
        [f"--cpus={size.cpus}", f"--gpus={size.gpus}", "--"],
        *([word] for word in job.words),
    ]
    # Made as the job starts, and handed to the nodes in memory only.
    token = "export RAY_AUTH_TOKEN=$(od -An -tx1 -N32 /dev/urandom | tr -d ' \\n')\n"
    needs_token = job.uses_ray and size.nodes > 1
    return token * needs_token + " \\\n  ".join(map(shlex.join, lines))


def _literal_pattern(path: str) -> str:
    """Slurm expands % in a log's name, unless it has a backslash. Those it takes for escapes, twice over."""
    return path.replace("\\", "\\" * 4) if "\\" in path else path.replace("%", "%%")
