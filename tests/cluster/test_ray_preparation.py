"""`data prepare` on two real Ray nodes, on loopback."""

import json
import os

from tests.processes import started
from tests.sweeping import ray_nodes

# Notes each node that writes a shard.
WITNESS = """
import os, pathlib, sys

def note(event, arguments):
    if event == "os.rename" and str(arguments[1]).endswith(".tar"):
        pathlib.Path(os.environ["TEST_WITNESS"]).touch()

if "TEST_WITNESS" in os.environ:
    sys.addaudithook(note)
"""


def test_two_nodes_give_the_bytes_of_one_machine(corpus, dataset, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(WITNESS)
    with ray_nodes() as nodes:
        for name in ("first", "second"):
            nodes.start(PYTHONPATH=str(tmp_path), TEST_WITNESS=str(tmp_path / name))
        command = (
            "data",
            "prepare",
            corpus,
            "-o",
            "out",
            "--address",
            nodes.address,
            "shard_mb=0.5",
            "--json",
        )
        with started(*command, env=os.environ | nodes.variables, cwd=tmp_path) as job:
            printed, messages = job.communicate(timeout=300)
    assert job.returncode == 0, messages
    assert json.loads(printed)["items"] == 40 and "40/40" in messages
    assert (tmp_path / "first").exists() and (tmp_path / "second").exists()
    assert {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()} == {
        path.name: path.read_bytes() for path in dataset.iterdir()
    }
