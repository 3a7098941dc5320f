import json
import os
import subprocess
from pathlib import Path

import pytest
import torch

from cluster import doctor

ROOT = Path(__file__).parents[2]


@pytest.fixture
def program(tmp_path, monkeypatch):
    """Puts a shell script on an otherwise empty PATH."""
    monkeypatch.setenv("PATH", str(tmp_path))

    def write(name, body):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)

    return write


def test_a_fault_has_a_remedy_and_the_other_checks_still_run(cli, program, tmp_path):
    (tmp_path / "file").touch()
    outcome = cli("doctor", tmp_path / "file/runs", "--json")
    checks = json.loads(outcome.out)["checks"]
    verdicts = [checks[name]["verdict"] for name in ("disk", "decoders", "all-reduce", "slurm", "kubectl")]
    assert (outcome.code, verdicts) == (2, ["fault", "ok", "ok", "absent", "absent"])
    assert all(check["remedy"] for check in checks.values() if check["verdict"] != "ok")


def test_a_driver_that_is_broken_or_too_old_is_a_fault(program, monkeypatch):
    program("nvidia-smi", "echo 'Driver/library version mismatch' >&2; exit 18")
    assert doctor.driver().verdict == "fault" and "mismatch" in doctor.driver().detail
    program("nvidia-smi", "echo 'Driver Version: 535.54  CUDA Version: 12.2'")
    for cuda, verdict in (("13.0", "fault"), ("12.6", "ok")):
        monkeypatch.setattr(torch.version, "cuda", cuda)
        assert doctor.driver().verdict == verdict


def test_a_build_that_cannot_use_the_v100_is_a_fault(program, monkeypatch):
    program("nvidia-smi", "true")
    monkeypatch.setattr(torch.version, "cuda", None)
    v100 = {"get_device_capability": (7, 0), "get_device_name": "V100", "get_arch_list": ["sm_80"]}
    for available in (False, True):
        for name, value in (v100 | {"is_available": available}).items():
            monkeypatch.setattr(torch.cuda, name, lambda value=value: value)
        assert doctor.torch_build().verdict == "fault" and "cu126" in doctor.torch_build().remedy


def test_too_little_shared_memory_is_a_warning(tmp_path):
    assert "--shm-size" in doctor.shared_memory(tmp_path / "absent").remedy


@pytest.mark.parametrize(("gpu", "takes_cu126"), [("Tesla V100-SXM2-16GB", True), ("NVIDIA H100", False)])
def test_the_set_up_takes_the_cu126_build_for_a_v100(program, tmp_path, monkeypatch, gpu, takes_cu126):
    program("nvidia-smi", f"echo 'GPU 0: {gpu}'")
    program("venv/bin/pip", '[ "$1" = install ] && echo "pip $*"')
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.defpath}")
    monkeypatch.delenv("TORCH_INDEX_URL", raising=False)
    said = subprocess.check_output(
        ["bash", "scripts/install.sh", tmp_path / "venv", "."], cwd=ROOT, text=True
    )
    first = next(line for line in said.splitlines() if line.startswith("pip"))
    assert "torch==" in first and ("cu126" in first) == takes_cu126
