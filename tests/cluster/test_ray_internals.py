"""What we use of Ray's private modules is still there. Where it is not, mend cluster/ray/internals.py."""

import inspect
import re
from pathlib import Path

import pytest

from cluster.ray import internals

ROOT = Path(internals.__file__).parents[2]
PARAMETERS = {"num_cpus", "num_gpus", "object_store_memory", "temp_dir", "include_dashboard", "no_monitor"}
PARAMETERS |= {"node_manager_port", "min_worker_port", "max_worker_port", "dashboard_agent_listen_port"}
PARAMETERS |= {"setup_worker_path", "include_log_monitor", "log_to_stderr"}
PARAMETERS |= {"node_ip_address", "gcs_server_port", "gcs_address"}


def test_no_other_module_uses_them():
    packages = ("cluster", "sweeps", "timbreworks_cli")
    files = [file for package in packages for file in (ROOT / package).rglob("*.py")]
    private = re.compile(r"\bray(\.\w+)*\._[a-z]|from ray[\w.]* import .*\b_[a-zA-Z]")
    assert [file for file in files if private.search(file.read_text())] == [Path(internals.__file__)]


def test_ray_params_takes_our_parameters():
    from ray._private.parameter import RayParams

    assert PARAMETERS - inspect.signature(RayParams).parameters.keys() == set()


@pytest.mark.parametrize(
    "name", ["head", "shutdown_at_exit", "spawn_reaper", "start_api_server", "gcs_address"]
)
def test_a_node_has(name):
    from ray._private.node import Node

    assert name in inspect.signature(Node).parameters or hasattr(Node, name)


def test_a_workers_set_up_takes_no_options_but_those_that_run_worker_knows():
    from ray._private.runtime_env.context import RuntimeEnvContext
    from ray._private.workers.setup_worker import parser

    assert set(vars(parser.parse_args([]))) == {"serialized_runtime_env_context", "language"}
    assert '"env_vars": {"A": "b"}' in RuntimeEnvContext(env_vars={"A": "b"}).serialize()
