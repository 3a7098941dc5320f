import pytest
import torch

import cluster
from cluster.training import layout
from lightning_modules import ClassifierModule
from timbreworks.hardware import torch_threads


@pytest.mark.parametrize(("asked", "given"), [("", "4"), ("16", "4"), ("2", "2"), ("0", "4"), ("8,2", "4")])
def test_ranks_never_take_more_threads_than_there_are_cores(monkeypatch, asked, given):
    monkeypatch.setattr(layout, "usable_cores", lambda: 16)
    monkeypatch.setenv("OMP_NUM_THREADS", asked)
    assert layout.Layout("cpu", 4, 1, 0).environment(1)["OMP_NUM_THREADS"] == given


def test_a_single_rank_keeps_to_the_cpus_that_slurm_allocated(monkeypatch, dataset, tmp_path):
    threads = []
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "1")
    monkeypatch.setattr(ClassifierModule, "on_fit_end", lambda _: threads.append(torch.get_num_threads()))
    with torch_threads(2):
        cluster.train("classifier", dataset, tmp_path / "run", preset="tiny", trainer={"max_steps": 1})
        assert (threads, torch.get_num_threads()) == ([1], 2)
