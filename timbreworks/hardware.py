"""Which devices can be used, with how many threads, and from which seed."""

import ctypes
import os
import re
import resource
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import torch

from timbreworks.errors import InputError, unknown_name
from timbreworks.progress import log

V100_REMEDY = "pip install --force-reinstall 'torch<2.15' --index-url https://download.pytorch.org/whl/cu126"
_DRIVER = Path("/dev/nvidiactl")


def has_kernels(capability: tuple[int, int], architectures: Sequence[str]) -> bool:
    """Whether a torch build runs on a GPU. Binaries hold within a major version; PTX also for later ones."""
    for architecture in architectures:
        if found := re.match(r"(sm|compute)_(\d+)(\d)", architecture):
            built = (int(found[2]), int(found[3]))
            if built <= capability and (found[1] == "compute" or built[0] == capability[0]):
                return True
    return False


def kernel_fault() -> str | None:
    """For a machine with a CUDA device."""
    if has_kernels(torch.cuda.get_device_capability(), torch.cuda.get_arch_list()):
        return None
    return f"torch {torch.__version__} has no kernels for the {torch.cuda.get_device_name()}"


def gpu_fault() -> str | None:
    """Why this process cannot use a GPU, if it cannot. It takes no memory on one."""
    with warnings.catch_warnings(record=True) as said:  # torch gives a driver's error as a warning
        warnings.simplefilter("always")
        is_available = torch.cuda.is_available()
    if is_available:
        fault = kernel_fault()
        return fault and f"{fault} (a V100 needs the cu126 build: {V100_REMEDY})"
    if not torch.version.cuda:
        cause = f"torch {torch.__version__} is built without CUDA"
    elif os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        cause = "CUDA_VISIBLE_DEVICES hides them all"
    else:
        cause = str(said[0].message).splitlines()[0] if said else "the driver shows none"
    return f"torch finds no CUDA device: {cause}"


def choose_device(wanted: str = "auto", key: str = "device") -> torch.device:
    """`wanted` is cpu, cuda or auto, which takes CUDA where it really works."""
    if wanted not in ("auto", "cpu", "cuda"):
        raise unknown_name(key, wanted, ("auto", "cpu", "cuda"))
    if wanted == "cpu":
        return torch.device("cpu")
    if not (fault := gpu_fault()):
        return torch.device("cuda")
    if wanted == "cuda":
        raise InputError(f"{key}=cuda, but {fault}. Run `timbreworks doctor`, or set {key}=cpu.")
    if torch.cuda.is_available() or (
        _DRIVER.exists() and os.environ.get("CUDA_VISIBLE_DEVICES") not in ("", "-1")
    ):
        log.warning("Using the CPU: %s.", fault)
    return torch.device("cpu")


def job_device(wanted: str = "auto", key: str = "device") -> torch.device:
    """`choose_device` for a float32 job that computes in this process: it tries the device, and prints it."""
    device = choose_device(wanted, key)
    try:
        torch.ones(1, device=device).add_(1).item()
    except RuntimeError as error:  # as when another process has filled it, or holds it exclusively
        cause = str(error).splitlines()[0].rstrip(".")
        raise InputError(f"The GPU cannot be used: {cause}. Free it, or set {key}=cpu.") from None
    name = f"cuda ({torch.cuda.get_device_name()})" if device.type == "cuda" else "cpu"
    log.info("Device: %s, in fp32.", name)
    return device


def usable_cores() -> int:
    """The cores that a scheduler or container lets this process use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if (allocated := os.environ.get("SLURM_CPUS_ON_NODE", "")).isdecimal():  # a site may not bind jobs
        cores = max(1, min(cores, int(allocated)))
    try:
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return max(1, min(cores, int(quota) // int(period)))
    except (OSError, ValueError):  # no cgroup, or its quota is "max"
        return cores


def usable_memory() -> int:
    """In bytes: the machine's, or less where a container or `ulimit -v` says so."""
    limits = [psutil.virtual_memory().total, resource.getrlimit(resource.RLIMIT_AS)[0]]
    with suppress(OSError, ValueError):  # no cgroup, or its limit is "max"
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limit for limit in limits if limit != resource.RLIM_INFINITY)


def check_memory(needed_bytes: float, what: str, remedy: str) -> None:
    if needed_bytes > (usable := usable_memory()):
        raise InputError(
            f"{what} would take {needed_bytes / 1e9:,.1f} GB of memory, and the limit here is "
            f"{usable / 1e9:.1f} GB. {remedy}"
        )


def check_training_memory(weights: int, what: str, remedy: str) -> None:
    """Each weight is four float32: itself, its gradient and the optimiser's two averages."""
    check_memory(16 * weights, what, remedy)


def keep_freed_memory(sparingly: bool = False) -> None:
    """glibc gives large blocks back to the system, and each training step then faults them in again.

    Kept blocks leave holes, which over many layers outgrow what is in use. `sparingly` keeps only small ones.
    """
    trim_threshold, mmap_threshold = -1, -3
    with suppress(AttributeError, OSError):  # another C library
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(trim_threshold, 1 << 30)
        mallopt(mmap_threshold, 1 << (22 if sparingly else 25))


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """For building weights. The caller's own random state is left as it was."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


@contextmanager
def torch_threads(count: int | None) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count or before)
    try:
        yield
    finally:
        torch.set_num_threads(before)
