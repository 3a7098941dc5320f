import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from lightning_modules.muon import Muon, orthogonalised


@given(st.integers(2, 40), st.integers(2, 40), st.floats(-8, 4))
def test_singular_vectors_are_kept_and_their_values_come_near_one(rows, columns, exponent):
    random = torch.Generator().manual_seed(0)
    left, _, right = torch.linalg.svd(torch.randn(3, rows, columns, generator=random), full_matrices=False)
    values = 10**exponent * torch.logspace(0, -1.5, min(rows, columns))
    found = left.mT @ orthogonalised(left * values @ right) @ right.mT
    diagonal = found.diagonal(dim1=1, dim2=2)
    assert diagonal.min() > 0.65 and diagonal.max() < 1.25
    torch.testing.assert_close(found, diagonal.diag_embed(), atol=1e-3, rtol=0)


def test_a_gradient_of_zeros_moves_nothing():
    assert not orthogonalised(torch.zeros(1, 3, 4)).any()


@pytest.mark.parametrize(
    ("shape", "reference"),
    [((8, 4, 3), "Muon"), ((20, 6), "Muon"), ((8,), "AdamW"), ((8, 1), "AdamW"), ((1, 8), "AdamW")],
)
def test_steps_equal_those_of_pytorchs_own_optimisers(shape, reference):
    random, settings = torch.Generator().manual_seed(0), {"lr": 0.1, "weight_decay": 0.5}
    ours = [nn.Parameter(torch.randn(shape, generator=random)) for _ in range(2)]
    theirs = [nn.Parameter(weight.detach().clone().view(len(weight), -1)) for weight in ours]
    matched = {"adjust_lr_fn": "match_rms_adamw"} if reference == "Muon" else {}
    optimizers = Muon(ours, **settings), getattr(torch.optim, reference)(theirs, **settings | matched)
    for _ in range(5):
        for weight, twin in zip(ours, theirs, strict=True):
            weight.grad = torch.randn(shape, generator=random)
            twin.grad = weight.grad.clone().view_as(twin)
        for optimizer in optimizers:
            optimizer.step()
    for weight, twin in zip(ours, theirs, strict=True):  # theirs has the rounding of bfloat16
        torch.testing.assert_close(weight.view_as(twin), twin, atol=5e-3 if matched else 0, rtol=0)
