import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st

from timbreworks.audio.read import read_clip
from timbreworks.models.fixed_conv import FixedConv1d
from timbreworks.optimisation.config import TRANSFER
from timbreworks.optimisation.extractors.shallow import Shallow, random_filters
from timbreworks.optimisation.spectrogram.loss import Content, FeatureModel, Loss, Style
from timbreworks.optimisation.spectrogram.reference import PlainLoss
from timbreworks.optimisation.spectrogram.representation import Representation
from timbreworks.optimisation.targets import GramTarget


def with_gradient(function, point):
    point = point.clone().requires_grad_()
    value = function(point)
    return value.detach().double(), torch.autograd.grad(value, point)[0]


@given(st.integers(1, 25), st.integers(1, 90), st.integers(1, 6))
def test_transformed_filters_equal_conv1d(kernel, frames, channels):
    torch.manual_seed(0)
    weight, signal = torch.randn(7, channels, kernel).double(), torch.randn(channels, frames).double()
    expected = F.conv1d(F.pad(signal, ((kernel - 1) // 2, kernel // 2)), weight).T
    torch.testing.assert_close(FixedConv1d(weight)(signal), expected)


@pytest.mark.parametrize("positions", [5, 30, 100])
@pytest.mark.parametrize("style_positions", [(4, 9), (15, 60, 7)])
def test_every_form_of_the_gram_loss_equals_the_plain_one(positions, style_positions):
    torch.manual_seed(0)
    styles = [torch.rand(count, 40).double() for count in style_positions]
    shares = torch.rand(len(styles)).softmax(0).tolist()
    target = GramTarget()
    for style, share in zip(styles, shares, strict=True):
        target.add(style, share)
    target.finish()
    gram = sum(share * style.T @ style / len(style) for style, share in zip(styles, shares, strict=True))
    features = torch.rand(positions, 40).double()
    plain = with_gradient(lambda x: (x.T @ x / len(x) - gram).square().sum(), features)
    torch.testing.assert_close(with_gradient(target.distance, features), plain)


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
def test_loss_and_gradient_equal_plain_autograd_on_real_audio(recordings, device):
    config = TRANSFER.resolve(overrides={"extractor.filters": 1024})
    representation = Representation(config.representation)
    speech, trumpet = (
        representation.wave(read_clip(recordings / "clips" / name))[: 199 * 256].to(device)
        for name in ("speech-male.ogg", "trumpet.ogg")
    )
    content, style = representation.encode(speech, 0, 200), representation.encode(trumpet, 0, 200)
    torch.manual_seed(0)
    plain = PlainLoss(random_filters(1024, 513, 11).to(device), content, style, content_weight=0.1)
    torch.manual_seed(0)
    model = FeatureModel(representation, Shallow(config.extractor, 513, 200).to(device), None, None)
    fast = Loss(
        config.loss,
        model,
        Style(model, [trumpet], [1.0], 500),
        content[0],
        Content(content, content, 0.1),
    )

    point = (content + style) / 2
    (value, gradient), (plain_value, plain_gradient) = with_gradient(fast, point), with_gradient(plain, point)
    assert float(value) == pytest.approx(float(plain_value), rel=1e-4)
    assert (gradient - plain_gradient).norm() < 1e-3 * plain_gradient.norm()
