"""The nodes of a Ray cluster: what they have, and whether they see the files that a job needs."""

import importlib.metadata
import secrets
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from timbreworks.errors import InputError
from timbreworks.files import check_writable_folder, write_text


def node_sizes() -> list[tuple[float, float]]:
    """The CPUs and GPUs of each live node."""
    live = [node["Resources"] for node in ray.nodes() if node["Alive"]]
    return [(resources.get("CPU", 0), resources.get("GPU", 0)) for resources in live]


def check_each_node(problem: Callable[..., str | None], *arguments: Any, resource: str = "memory") -> None:
    """Run `problem` on each live node that has the resource, and raise the first that it finds."""
    nodes = [node for node in ray.nodes() if node["Alive"] and node["Resources"].get(resource)]
    version = importlib.metadata.version("timbreworks")
    # A check of GPUs gets a process of its own, since CUDA fixes its visible devices on first use.
    check = ray.remote(num_cpus=0, max_calls=int(resource == "GPU"))(_problem_on_this_node)
    answers = [
        check.options(scheduling_strategy=NodeAffinitySchedulingStrategy(node["NodeID"], soft=False)).remote(
            version, problem, *arguments
        )
        for node in nodes
    ]
    for node, answer in zip(nodes, answers, strict=True):
        try:
            found = ray.get(answer)
        except ray.exceptions.RayError as error:
            cause = str(error).strip().splitlines()[-1]
            found = f"cannot run Timbreworks ({cause}). Install it on every node."
        if found:
            raise InputError(f"Ray's node {node['NodeName']} ({node['NodeID'][:8]}) {found}")


def check_files(folder: Path, inputs: Sequence[str]) -> None:
    """Each node must see this very folder, not just one of the same name, and the inputs."""
    write_text(marker := folder / f"marker-{secrets.token_hex(8)}", "")
    check_each_node(_file_problem, marker, inputs)


def check_gpus() -> None:
    """Ray counts GPUs that torch may be unable to use, and trials would then take the CPU."""
    check_each_node(_gpu_problem, resource="GPU")


def _problem_on_this_node(version: str, problem: Callable[..., str | None], *arguments: Any) -> str | None:
    if (found := importlib.metadata.version("timbreworks")) != version:
        return f"has Timbreworks {found}, and this one has {version}. Install the same on every node."
    return problem(*arguments)


def _file_problem(marker: Path, inputs: Sequence[str]) -> str | None:
    remedy = "Put it in a shared folder, with the same path on every node."
    if not marker.exists():
        return f"does not see the run folder {marker.parents[1]}. {remedy}"
    try:
        check_writable_folder(marker.parent)
    except InputError:
        return f"cannot write in the run folder {marker.parents[1]}. Let Ray's user write there."
    return next((f"does not see {path}. {remedy}" for path in inputs if not Path(path).exists()), None)


def _gpu_problem() -> str | None:
    from timbreworks.hardware import gpu_fault  # the driver itself needs no torch

    fault = gpu_fault()
    return fault and f"offers GPUs, but {fault}. Run `timbreworks doctor` there, or set resources.gpus=0."
