"""Whether this machine can train, and what to do where it cannot."""

import re
import shutil
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import torch

from cluster.jobs.programs import output_of
from cluster.training.launcher import run_ranks
from cluster.training.layout import Layout
from timbreworks.errors import InputError, TimbreworksError, describe
from timbreworks.files import check_writable_folder
from timbreworks.hardware import V100_REMEDY, kernel_fault

Verdict = Literal["ok", "absent", "warning", "fault"]
_MIN_SHARED_GB, _MIN_DISK_GB = 1, 5
_TIMEOUT_SECONDS = 15


@dataclass(frozen=True)
class Finding:
    verdict: Verdict
    detail: str
    remedy: str | None = None


def run_checks(folder: Path) -> Iterator[tuple[str, Finding]]:
    checks: dict[str, Callable[[], Finding]] = {
        "driver": driver,
        "torch": torch_build,
        "decoders": decoders,
        "shared memory": lambda: shared_memory(Path("/dev/shm")),
        "disk": lambda: disk(folder),
        "slurm": slurm,
        "kubectl": kubectl,
        "all-reduce": all_reduce,
    }
    for name, check in checks.items():
        yield name, check()


def driver() -> Finding:
    if not shutil.which("nvidia-smi"):
        return Finding("absent", "There is no nvidia-smi.", "To use a GPU, install NVIDIA's driver.")
    try:
        output = output_of("nvidia-smi", seconds=_TIMEOUT_SECONDS)
    except TimbreworksError as error:
        return Finding("fault", str(error), "Restart the machine, or install NVIDIA's driver again.")
    offered, needed = re.search(r"CUDA Version: (\d+)\.\d+", output), torch.version.cuda
    if offered and needed and int(offered[1]) < int(needed.partition(".")[0]):
        detail = f"The driver has {offered[0]}, and torch needs {needed}."
        return Finding("fault", detail, f"Upgrade the driver, or install an older build: {V100_REMEDY}")
    return Finding("ok", ", ".join(re.findall(r"(?:Driver|CUDA) Version: [\d.]+", output)) or "It answers.")


def torch_build() -> Finding:
    build = f"torch {torch.__version__}"
    if not torch.cuda.is_available():
        if not shutil.which("nvidia-smi"):
            return Finding("ok", f"{build}, on the CPU.")
        if not torch.version.cuda:
            return Finding("fault", f"{build} cannot use a GPU.", f"Install a CUDA build: {V100_REMEDY}")
        return Finding("warning", f"{build} finds no GPU.", "Check the driver and CUDA_VISIBLE_DEVICES.")
    if fault := kernel_fault():
        return Finding("fault", f"{fault}.", f"For a V100: {V100_REMEDY}")
    return Finding("ok", f"{build}, with {torch.cuda.device_count()} x {torch.cuda.get_device_name()}.")


def decoders() -> Finding:
    """Each format is written and read back."""
    try:
        from timbreworks.audio.read import read_clip
        from timbreworks.audio.synthetic import melody
        from timbreworks.audio.write import write_clip

        formats, clip = ("wav", "flac", "ogg", "opus", "mp3", "m4a", "aiff"), melody("reed", [60], [4])
        with tempfile.TemporaryDirectory() as scratch:
            for name in formats:
                write_clip(path := Path(scratch, f"tone.{name}"), clip)
                if abs(read_clip(path).seconds - clip.seconds) > 0.1:
                    raise InputError(f"A {name} file came back with another length.")
    except Exception as error:  # a missing shared library raises what it likes
        return Finding("fault", describe(error), "Run: pip install --force-reinstall soundfile av")
    return Finding("ok", f"Wrote and read {', '.join(formats)}.")


def shared_memory(folder: Path) -> Finding:
    free = shutil.disk_usage(folder).free / 1e9 if folder.is_dir() else 0
    if free < _MIN_SHARED_GB:
        remedy = "NCCL and Ray need more. Give a container --shm-size=8g, or mount a larger tmpfs there."
        return Finding("warning", f"{folder} has {free:.2f} GB free.", remedy)
    return Finding("ok", f"{folder} has {free:.0f} GB free.")


def disk(folder: Path) -> Finding:
    try:
        check_writable_folder(folder)
    except InputError as error:
        return Finding("fault", str(error), "Keep runs in a folder that you may write in.")
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    free = shutil.disk_usage(existing).free / 1e9
    detail = f"{folder.absolute()} has {free:.1f} GB free."
    if free < _MIN_DISK_GB:
        return Finding("warning", detail, "Free some, or keep runs elsewhere.")
    return Finding("ok", detail)


def slurm() -> Finding:
    if missing := [name for name in ("sbatch", "squeue", "scontrol", "scancel") if not shutil.which(name)]:
        return Finding("absent", f"There is no {missing[0]}.", "To use Slurm, launch from a login node.")
    return _query(
        ("sinfo", "--noheader", "--format=%P"), "Partitions", "Check SLURM_CONF, and that slurmctld is up."
    )


def kubectl() -> Finding:
    if not shutil.which("kubectl"):
        return Finding("absent", "There is no kubectl.", "To use Kubernetes, install it.")
    # With no context, kubectl would try a local port that may be anybody's.
    remedy = "Set KUBECONFIG, or choose a context with `kubectl config use-context`."
    if (context := _query(("kubectl", "config", "current-context"), "Context", remedy)).verdict != "ok":
        return context
    question = ("kubectl", "auth", "can-i", "create", "jobs.batch")
    return _query(question, f"{context.detail} May create jobs", "Check your access to that cluster.")


def all_reduce() -> Finding:
    on_gpus = torch.cuda.device_count() > 1 and not kernel_fault()
    what = "two GPUs, over NCCL" if on_gpus else "two CPU ranks, over gloo"
    try:
        run_ranks(Layout("cuda" if on_gpus else "cpu", 2, 1, 0), None, None, 120, 0)
    except TimbreworksError as error:
        remedy = "Run it again with NCCL_DEBUG=INFO, and try NCCL_P2P_DISABLE=1."
        return Finding("fault", str(error), remedy if on_gpus else "Check that the loopback interface is up.")
    return Finding("ok", f"The sum is right on {what}.")


def _query(words: tuple[str, ...], what: str, remedy: str) -> Finding:
    """A warning at worst, since the machine itself can still train."""
    try:
        return Finding("ok", f"{what}: {', '.join(output_of(*words, seconds=_TIMEOUT_SECONDS).split())}.")
    except TimbreworksError as error:
        return Finding("warning", str(error), remedy)
