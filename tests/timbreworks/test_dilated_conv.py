import torch
from hypothesis import given
from hypothesis import strategies as st

from timbreworks.models.dilated_conv import DilatedConv


@given(st.booleans(), st.integers(1, 40), st.integers(1, 3), st.integers(1, 60))
def test_shifted_products_equal_the_convolution_with_its_gradients(causal, dilation, clips, samples):
    torch.manual_seed(0)
    conv = DilatedConv(64, 2 if causal else 3, dilation, causal, bias=not causal).double()
    signal, upstream = torch.randn(2, clips, samples, 64, dtype=torch.float64)
    inputs = [signal.requires_grad_(), *conv.parameters()]
    fast, plain = conv(signal), conv.by_convolution(signal)[0]
    assert "ShiftedProducts" in fast.grad_fn.name()
    torch.testing.assert_close(fast, plain)
    torch.testing.assert_close(*(torch.autograd.grad(found, inputs, upstream) for found in (fast, plain)))
