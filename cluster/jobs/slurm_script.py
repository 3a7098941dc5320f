"""A job's batch script, and the environment in which sbatch reads it.

submitit has no public way to print a script or to submit a plain command. Its `submit` pickles a function
into the run folder, and requeues in a signal handler, which cannot wait for all ranks to save.
"""

import os
import shlex
import sys
from typing import Any

from cluster.jobs.profiles import SlurmProfile
from cluster.jobs.record import SLURM_LOG, Job
from cluster.jobs.workload import JobSize
from timbreworks.runs.folder import RunFolder

_GPU_VARIABLES = ("GPUS", "GPUS_PER_NODE", "GPUS_PER_SOCKET", "GPUS_PER_TASK")
_MEMORY_VARIABLES = ("MEM_PER_NODE", "MEM_PER_CPU", "MEM_PER_GPU")
# The SBATCH_ variables that would overrule or contradict an option, beside the one of its own name.
_RIVALS = {
    "cpu-freq": ("CPU_FREQ_REQ",),
    "cpus-per-task": ("CPUS_PER_GPU",),
    "output": ("ERROR",),
    "requeue": ("NO_REQUEUE", "NO_KILL"),
    "switches": ("REQ_SWITCH", "WAIT4SWITCH"),
    "time": ("TIMELIMIT",),
    **dict.fromkeys(("mem", "mem-per-cpu", "mem-per-gpu"), _MEMORY_VARIABLES),
    **dict.fromkeys(("gpus", "gpus-per-node", "gpus-per-socket", "gpus-per-task"), _GPU_VARIABLES),
}
_NEVER = ("ARRAY_INX", "CLUSTERS", "WAIT")  # a run has one job, and its script names the clusters
# Launched from within another job, this one must not inherit that one's layout.
_OUTER_PREFIXES = ("SLURM_", "SLURMD_", "SRUN_")
_OUTER_RANK = ("MASTER_ADDR", "MASTER_PORT", "RANK", "WORLD_SIZE", "LOCAL_RANK", "LOCAL_WORLD_SIZE")
_SITE_PREFIXES = ("SLURM_CONF", "SLURM_JWT", "SLURM_HINT")
_AFTER_A_FAILURE = r""" && exit
code=$?
# srun can fail on a dead node minutes before Slurm notices it, and Slurm requeues no job that has ended.
unnoticed="JobState=RUNNING .* Restarts=${SLURM_RESTART_COUNT:-0} "
if ! timeout 60 srun --overlap true && [[ $(scontrol -o show job "$SLURM_JOB_ID") =~ $unnoticed ]]; then
  echo "A node does not answer. Going back into the queue."
  scontrol requeue "$SLURM_JOB_ID"
fi
exit $code"""


def script(job: Job, size: JobSize, profile: SlurmProfile) -> str:
    directives = [
        f"#SBATCH --{key}" if value is True else f"#SBATCH --{key}={shlex.quote(str(value))}"
        for key, value in sorted(_options(job, size, profile).items())
        if value is not False
    ]
    # A login script may set it, and would send srun and scontrol to another cluster.
    commands = ["unset SLURM_CLUSTERS", _command(job, size, profile)]
    parts = (["#!/bin/bash", *directives], profile.setup, commands)
    return "\n\n".join("\n".join(lines) for lines in parts if lines) + "\n"


def sbatch_environment(job: Job, size: JobSize, profile: SlurmProfile) -> dict[str, str]:
    """sbatch puts its variables above the script. Those for what the script sets are left out."""
    options, names = _options(job, size, profile), set(_NEVER)
    for key in options:
        names.update([key.upper().replace("-", "_"), *_RIVALS.get(key, ())])
    if size.gpus or profile.gpus is not None:
        names.update(_GPU_VARIABLES, ["GRES"] if "gpu" in os.environ.get("SBATCH_GRES", "") else [])
    dropped = {*(f"SBATCH_{name}" for name in names), *_OUTER_RANK, *["SLURM_HINT"] * ("hint" in options)}
    return {
        name: value
        for name, value in os.environ.items()
        if name not in dropped and (name.startswith(_SITE_PREFIXES) or not name.startswith(_OUTER_PREFIXES))
    }


def _options(job: Job, size: JobSize, profile: SlurmProfile) -> dict[str, Any]:
    """True stands for a bare flag, and False for one that the profile turns off."""
    gres = ":".join(filter(None, ("gpu", profile.gpu_type, str(size.gpus)))) if size.gpus else None
    ours = {
        "job-name": job.name,
        "clusters": profile.clusters(),
        "partition": profile.partition,
        "account": profile.account,
        "time": profile.time,
        "nodes": size.nodes,
        "ntasks-per-node": 1,  # the command starts its node's ranks itself
        "cpus-per-task": size.cpus,
        "gres": gres,
        "mem": profile.memory,
        "signal": f"USR2@{profile.grace_seconds}",
        "output": _literal_pattern(str(RunFolder(job.run_dir).job / SLURM_LOG)),
        "open-mode": "append",
        "requeue": True,
    }
    flags = dict.fromkeys(("true", "yes", "on"), True) | dict.fromkeys(("false", "no", "off"), False)
    further = {
        key: True if value is None else flags.get(str(value).lower(), value)
        for key, value in (profile.options or {}).items()
    }
    return {key: value for key, value in ours.items() if value is not None} | further


def _command(job: Job, size: JobSize, profile: SlurmProfile) -> str:
    lines = [
        ["srun", "--label", "--kill-on-bad-exit=1", "--export=ALL", f"--cpus-per-task={size.cpus}"],
        [profile.python or sys.executable, "-P", "-m", "cluster.jobs.slurm_node"],
        [f"--run-dir={job.run_dir}", f"--max-requeues={profile.max_requeues}"],
        [f"--cpus={size.cpus}", f"--gpus={size.gpus}", "--"],
        *([word] for word in job.words),
    ]
    command = " \\\n  ".join(map(shlex.join, lines))
    if size.nodes == 1:
        return command
    # Made as the job starts, and handed to the nodes in memory only.
    token = "export RAY_AUTH_TOKEN=$(od -An -tx1 -N32 /dev/urandom | tr -d ' \\n')\n"
    return token * job.uses_ray + command + _AFTER_A_FAILURE


def _literal_pattern(path: str) -> str:
    """Slurm expands % in a log's name, unless it has a backslash. Those it takes for escapes, twice over."""
    return path.replace("\\", "\\" * 4) if "\\" in path else path.replace("%", "%%")
