"""The nodes of a Ray cluster: what they have, and whether they see the files that a job needs."""

import importlib.metadata
import secrets
from collections.abc import Sequence
from pathlib import Path

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from timbreworks.errors import InputError
from timbreworks.files import check_writable_folder, write_text


def node_sizes() -> list[tuple[float, float]]:
    """The CPUs and GPUs of each live node."""
    live = [node["Resources"] for node in ray.nodes() if node["Alive"]]
    return [(resources.get("CPU", 0), resources.get("GPU", 0)) for resources in live]


def check_nodes(folder: Path, inputs: Sequence[str]) -> None:
    """Each node must see this very folder, not just one of the same name, and the inputs."""
    marker, version = folder / f"marker-{secrets.token_hex(8)}", importlib.metadata.version("timbreworks")
    write_text(marker, "")
    check = ray.remote(num_cpus=0)(_fault_on_this_node)
    asked = [
        (node, check.options(scheduling_strategy=_on(node["NodeID"])).remote(marker, inputs, version))
        for node in ray.nodes()
        if node["Alive"]
    ]
    for node, answer in asked:
        try:
            fault = ray.get(answer)
        except ray.exceptions.RayError as error:
            cause = str(error).strip().splitlines()[-1]
            fault = f"cannot run Timbreworks ({cause}). Install it on every node"
        if fault:
            raise InputError(f"Ray's node {node['NodeName']} ({node['NodeID'][:8]}) {fault}.")


def check_gpus() -> None:
    """Ray counts GPUs that torch may be unable to use, and trials would then take the CPU."""
    nodes = [node for node in ray.nodes() if node["Alive"] and node["Resources"].get("GPU")]
    # In a process of its own, since CUDA fixes its visible devices at the first check.
    check = ray.remote(num_cpus=0, max_calls=1)(_gpu_fault_on_this_node)
    faults = ray.get([check.options(scheduling_strategy=_on(node["NodeID"])).remote() for node in nodes])
    for node, fault in zip(nodes, faults, strict=True):
        if fault:
            raise InputError(
                f"Ray's node {node['NodeName']} ({node['NodeID'][:8]}) offers GPUs, but {fault}. Run "
                "`timbreworks doctor` there, or set resources.gpus=0."
            )


def _gpu_fault_on_this_node() -> str | None:
    from timbreworks.hardware import gpu_fault  # the driver itself needs no torch

    return gpu_fault()


def _on(node_id: str) -> NodeAffinitySchedulingStrategy:
    return NodeAffinitySchedulingStrategy(node_id, soft=False)


def _fault_on_this_node(marker: Path, inputs: Sequence[str], version: str) -> str | None:
    remedy = "Put it in a shared folder, with the same path on every node"
    if (found := importlib.metadata.version("timbreworks")) != version:
        return f"has Timbreworks {found}, and this one has {version}. Install the same on every node"
    if not marker.exists():
        return f"does not see the run folder {marker.parents[1]}. {remedy}"
    try:
        check_writable_folder(marker.parent)
    except InputError:
        return f"cannot write in the run folder {marker.parents[1]}. Let Ray's user write there"
    return next((f"does not see {path}. {remedy}" for path in inputs if not Path(path).exists()), None)
