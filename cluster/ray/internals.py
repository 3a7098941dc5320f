"""All that we use of Ray's private modules. tests/cluster/test_ray_internals.py names whatever has gone.

Ray has no public way to start a node as we need to. `ray start` finds its own address by way of a public one,
and adds no node to a cluster on loopback. `ray.init` starts three processes that we have no use for, waits
seconds for one of them, and takes no program for its workers.
"""

import argparse
import json
import os
import runpy
import sys
from typing import Any

from cluster.ray.environment import OBJECT_STORE_BYTES


def start_node(cpus: int, gpus: int, temp_dir: str, is_head: bool, **parameters: Any) -> Any:
    """Its processes end with this one. `parameters` are those of Ray's `RayParams`."""
    from ray._private.node import Node
    from ray._private.parameter import RayParams

    class NodeWithoutDashboard(Node):
        def start_api_server(self, **options: Any) -> None:
            """Ray starts it even with `include_dashboard=False`, to report usage."""

    settings = RayParams(
        num_cpus=cpus,
        num_gpus=gpus,
        object_store_memory=OBJECT_STORE_BYTES,
        temp_dir=temp_dir,
        include_dashboard=False,
        no_monitor=True,  # the autoscaler
        # Any free ports, since another job may share the host.
        node_manager_port=0,
        min_worker_port=0,
        max_worker_port=0,
        dashboard_agent_listen_port=None,
        **parameters,
    )
    return NodeWithoutDashboard(settings, head=is_head, shutdown_at_exit=False, spawn_reaper=True)


def start_local_head(cpus: int, gpus: int, temp_dir: str, worker_script: str) -> str:
    """Returns its address. Workers are started by that script, and write to this process's output."""
    options = {"setup_worker_path": worker_script, "include_log_monitor": False, "log_to_stderr": True}
    return start_node(cpus, gpus, temp_dir, is_head=True, **options).gcs_address


def run_worker() -> None:
    """Be the worker that `sys.argv` describes. Of a runtime environment, Tune uses only variables."""
    parser = argparse.ArgumentParser(allow_abbrev=False)
    parser.add_argument("--serialized-runtime-env-context", default="{}", dest="context")
    parser.add_argument("--language")
    options, sys.argv = parser.parse_known_args()
    os.environ.update(json.loads(options.context).get("env_vars") or {})
    sys.argv = sys.argv[[word.endswith(".py") for word in sys.argv].index(True) :]  # past Python's own flags
    runpy.run_path(sys.argv[0], run_name="__main__")
