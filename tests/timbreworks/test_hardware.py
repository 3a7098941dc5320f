import pytest
import torch

from timbreworks.errors import InputError
from timbreworks.hardware import check_memory, choose_device, has_kernels


@pytest.mark.parametrize(
    ("capability", "built", "runs"),
    [
        ((7, 0), ["sm_70", "sm_80"], True),
        ((7, 0), ["sm_75", "sm_80", "compute_120"], False),
        ((8, 9), ["sm_86"], True),
        ((9, 0), ["sm_86"], False),
        ((12, 0), ["sm_90a", "compute_90"], True),
    ],
)
def test_a_build_runs_only_on_gpus_that_it_has_kernels_for(capability, built, runs):
    assert has_kernels(capability, built) == runs


def test_a_v100_without_kernels_is_passed_over_or_refused(monkeypatch, caplog):
    v100 = {"is_available": True, "get_device_capability": (7, 0), "get_device_name": "V100"}
    for name, value in (v100 | {"get_arch_list": ["sm_80"]}).items():
        monkeypatch.setattr(torch.cuda, name, lambda value=value: value)
    assert choose_device("auto").type == "cpu" and "cu126" in caplog.text
    with pytest.raises(InputError, match="cu126"):
        choose_device("cuda")
    monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: ["sm_70"])
    assert choose_device("auto").type == "cuda"


def test_a_cap_on_memory_counts_as_the_limit(monkeypatch):
    monkeypatch.setattr("resource.getrlimit", lambda kind: (500_000_000, -1))
    check_memory(4e8, "This", "Shrink it.")
    with pytest.raises(InputError, match=r"0\.6 GB.*0\.5 GB.*Shrink it"):
        check_memory(6e8, "This", "Shrink it.")
