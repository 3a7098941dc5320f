"""The tutorial's commands, in order and on a real Slurm. Only their steps and trials are cut down."""

import json
import re
import shutil
import urllib.request
from pathlib import Path

import numpy as np
import pytest

from tests.manual import ROOT, blocks, commands_in
from tests.processes import started, wait_until
from tests.slurm import slurm_site
from timbreworks.audio.read import read_clip

PAGE = ROOT / "docs/tutorial.md"


def shortened(text):
    return re.sub(r"(max_steps|validate_every|trials)(=|: )\d+", lambda found: f"{found[1]}{found[2]}2", text)


@pytest.fixture
def slurm(monkeypatch):
    with slurm_site() as site:
        monkeypatch.setenv("SLURM_CONF", str(site.start_cluster("tutorial", 1).config))
        yield


def runs_in_the_dashboard(arguments):
    with started(*arguments, "--port", 0, "--json") as server:
        url = json.loads(server.stdout.readline())["url"]
        return urllib.request.urlopen(url, timeout=60).read().decode()


def test_the_tutorial_leads_from_a_folder_to_an_exported_model(
    cli, slurm, corpus, pair, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    Path("violin").mkdir()
    for file in sorted(corpus.glob("reed/*"))[:3]:
        shutil.copy(file, "violin")
    shutil.copy(pair[0], "melody.wav")
    Path("sweep.yaml").write_text(shortened(*blocks("yaml", PAGE)))

    def final_status():
        return cli("runs", "show", "runs/final", "--json").json["status"]

    for arguments in commands_in(shortened("\n".join(blocks("sh", PAGE)))):
        if arguments[0] == "dashboard":
            page = runs_in_the_dashboard(arguments)
            assert '"violin"' in page and '"sweep"' in page
            continue
        if arguments[0] == "export":
            wait_until(lambda: final_status() not in ("queued", "running", "stopped"), pause=0.3)
        outcome = cli(*arguments)
        assert outcome.code == 0, (arguments, outcome.err)

    assert final_status() == "finished" and Path("runs/final/job/slurm.log").exists()
    assert read_clip("final.wav").seconds == read_clip("melody.wav").seconds
    exec(*blocks("python", PAGE), {})
    onnx_example, namespace = blocks("python", ROOT / "docs/export.md")[1], {}
    exec(onnx_example.replace("saxophone.onnx", "violin.onnx"), namespace)
    assert 0.01 < np.abs(namespace["out"]).max() <= 1
