import pytest

from cluster.training import layout


@pytest.mark.parametrize(("asked", "given"), [("", "4"), ("16", "4"), ("2", "2"), ("0", "4"), ("8,2", "4")])
def test_ranks_never_take_more_threads_than_there_are_cores(monkeypatch, asked, given):
    monkeypatch.setattr(layout, "usable_cores", lambda: 16)
    monkeypatch.setenv("OMP_NUM_THREADS", asked)
    assert layout.Layout("cpu", 4, 1, 0).environment(1)["OMP_NUM_THREADS"] == given
