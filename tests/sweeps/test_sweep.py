"""Real Ray, in real processes."""

import csv
import json
import re
import shutil
import subprocess

import pytest
import yaml

from sweeps import sweep
from tests.processes import command_line, descendants, is_alive, started, wait_until
from timbreworks import TimbreworksError


def table(run):
    with (run / "trials.csv").open() as file:
        return list(csv.DictReader(file))


def write_spec(folder, content, style, **more):
    spec = {"task": "transfer", "preset": "tiny", "pairs": [{"content": str(content), "style": str(style)}]}
    (folder / "sweep.yaml").write_text(yaml.safe_dump(spec | more))
    return folder / "sweep.yaml"


def test_a_real_sweep_stays_on_loopback_and_its_best_repeats(cli, recordings, tmp_path):
    if not shutil.which("strace"):
        pytest.skip("needs strace")
    content, style = recordings / "clips/trumpet.ogg", recordings / "clips/robin.ogg"
    run, calls = tmp_path / "run [1] é", tmp_path / "calls"
    command = command_line(
        "sweep", write_spec(tmp_path, content, style, trials=4), "--run-dir", run, "--json"
    )
    # strace ends only when the last process that it follows has gone, so none can be left behind.
    watch = ["strace", "-f", "--seccomp-bpf", "-e", "trace=connect,bind,sendto", "-o", calls]
    report = json.loads(subprocess.check_output([*watch, *command], timeout=300))
    addresses = set(re.findall(r'(?:inet_addr\(|AF_INET6, )"([^"]+)"', calls.read_text()))
    assert addresses and addresses <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}

    assert report["trials"] == len(table(run)) == 4 and report["best"] in report["pareto"]
    assert report["best"]["score"] == max(float(row["score"]) for row in table(run))
    again = cli(
        "transfer", content, style, "-o", tmp_path / "again.wav", "--config", run / "best.yaml", "--json"
    )
    assert (tmp_path / "again.wav").read_bytes() == (run / "best.wav").read_bytes()
    assert again.json["style_score"] == report["best"]["style_score"]


def test_a_killed_sweep_leaves_no_process_keeps_its_trials_and_can_grow(cli, pair, tmp_path):
    space = {"strength": {"uniform": [0.4, 1]}, "loss.style_layers": {"grid": [["relu1"], ["missing"]]}}
    spec, run = write_spec(tmp_path, *pair, space=space, trials=10, concurrency=1), tmp_path / "run"
    with started("sweep", spec, "--run-dir", run) as job:
        wait_until((run / "trials/00002/trial.json").exists, job)
        cluster = descendants(job)
        job.kill()
        wait_until(lambda: not any(map(is_alive, cluster)), seconds=20)
    kept = {path: path.read_bytes() for path in run.glob("trials/*/trial.json")}
    assert len(cluster) > 3 and len(kept) < 10

    report = cli("sweep", spec, "--run-dir", run, "trials=12", "--json").json
    assert all(path.read_bytes() == content for path, content in kept.items())
    assert (report["trials"], report["failed"]) == (12, 6)
    assert [row["status"] for row in table(run)] == ["finished", "failed"] * 6 and "missing" in table(run)[1][
        "error"
    ]
    assert len({row["strength"] for row in table(run)}) == 12
    assert "already finished" in cli("sweep", spec, "--run-dir", run, "trials=12").err
    assert cli("sweep", spec, "--run-dir", run, "trials=12", "base.seed=1").is_refusal("base.seed: 0 -> 1")


def test_when_every_worker_dies_the_sweep_fails_with_the_cause(pair, tmp_path, monkeypatch):
    (tmp_path / "deadly.py").write_text(
        "import os, timbreworks\n"
        "class Deadly(timbreworks.Extractor):\n"
        "    def forward(self, sound, layers):\n"
        "        os.kill(os.getpid(), 9)\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with pytest.raises(TimbreworksError, match=r"All 1 trials failed.*worker died") as raised:
        sweep(
            write_spec(tmp_path, *pair, trials=1, base={"extractor.name": "deadly:Deadly"}), tmp_path / "run"
        )
    assert raised.value.exit_code == 1
