"""What we use of wandb that is not public. Where a new wandb fails here, mend tracking/internals.py."""

import os

import pytest
import wandb

from tests.tracking import KEY, serving
from timbreworks.tracking.internals import FailedUploads, log_system
from timbreworks.tracking.upload import PRIVATE_SETTINGS


@pytest.fixture(scope="module")
def shared_server(tmp_path_factory):
    home = str(tmp_path_factory.mktemp("wandb"))
    with serving() as server, pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("WANDB_")]:
            patch.delenv(name)
        places = dict.fromkeys(("DIR", "CACHE_DIR", "DATA_DIR", "CONFIG_DIR"), home)
        for name, value in {
            "BASE_URL": server.url,
            "API_KEY": KEY,
            "ERROR_REPORTING": "false",
            **places,
        }.items():
            patch.setenv(f"WANDB_{name}", value)
        wandb.setup(wandb.Settings.model_validate(PRIVATE_SETTINGS))
        yield server
        wandb.teardown()


@pytest.fixture
def server(shared_server):
    shared_server.refuses = {}
    return shared_server


def test_the_runs_interface_publishes_a_system_sample_at_its_own_time(server):
    with wandb.init(project="p") as run:
        log_system(run, 1234.5, {"cpu": 7.0})
    (row,) = server.system[run.id]
    assert (row["_timestamp"], row["system.cpu"]) == (1234.5, 7)


@pytest.mark.parametrize(
    "refused", [None, "file_stream", "/upload/", "CreateRunFiles", "UpsertBucket", "CreateArtifact"]
)
def test_the_internal_log_tells_of_each_kind_of_refusal(server, refused):
    with wandb.init(project="p") as run:
        failures = FailedUploads(run)
        server.refuses = {refused: 403} if refused else {}
        run.config.update({"seed": 1})
        run.log({"table": wandb.Table(["a"], [[1]])})
    assert "403" in failures.first() if refused else failures.first() is None
