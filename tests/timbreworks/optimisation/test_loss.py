import math

import pytest
import torch

from timbreworks import Extractor
from timbreworks.optimisation.config import TRANSFER, OptimConfig
from timbreworks.optimisation.optimise import minimise
from timbreworks.optimisation.spectrogram.loss import Content, FeatureModel, Loss, Style
from timbreworks.optimisation.spectrogram.representation import Representation
from timbreworks.progress import Progress


class Identity(Extractor):
    def forward(self, sound, layers):
        return {"output": sound.T}


@pytest.fixture
def parts():
    torch.manual_seed(0)
    config = TRANSFER.resolve(overrides={"representation": {"n_fft": 64, "hop_samples": 16}})
    representation = Representation(config.representation)
    model = FeatureModel(representation, Identity(config.extractor, 33, 20), None, None)
    wave = torch.randn(19 * 16) * torch.linspace(0, 1, 19 * 16)
    style, content = Style(model, [wave], [1.0], 100), torch.rand(33, 20)

    def loss(content_weight=0.0, **settings):
        resolved = TRANSFER.resolve(overrides={"loss": settings}).loss
        return Loss(
            resolved, model, style, style.time_envelope(20), Content(content, content, content_weight)
        )

    return loss, content, representation.encode(wave, 0, 20), 3 * torch.rand(33, 20) - 1


def test_on_the_relative_scale_the_content_has_style_loss_one(parts):
    loss, content, style, _ = parts
    assert float(loss(content_weight=5)(content)) == pytest.approx(1)
    assert float(loss()(style)) == pytest.approx(0, abs=1e-6)
    assert float(loss(content_weight=5, style_weight=0)(0 * content)) == pytest.approx(5)


def test_the_mean_scale_and_soft_bound_are_huzaifah_and_wyses(parts):
    loss, content, style, x = parts
    expected = (
        2 * (x - content).square().mean()
        + 3 * (x @ x.T / 20 - style @ style.T / 20).square().mean()
        + 0.5 * ((x - 1).relu() + (-x).relu()).norm()
    )
    found = loss(content_weight=2, style_weight=3, bound_weight=0.5, scale="mean")(x)
    assert float(found) == pytest.approx(float(expected), rel=1e-5)


@pytest.mark.parametrize(("term", "axis"), [("time_envelope_weight", 0), ("frequency_envelope_weight", 1)])
def test_each_envelope_is_held_to_the_styles(parts, term, axis):
    loss, _, style, x = parts
    found = loss(style_weight=0, scale="mean", **{term: 2})(x)
    assert float(found) == pytest.approx(
        2 * float((x.mean(axis) - style.mean(axis)).square().mean()), rel=1e-5
    )


def run(objective, **settings):
    with Progress("", 0) as progress:
        return minimise(objective, torch.zeros(4), OptimConfig(**settings), progress)


def bowl(x):
    return 1 + ((x - 2) * torch.arange(1, 5)).square().sum()


@pytest.mark.parametrize("settings", [{}, {"line_search": False}, {"name": "adam", "lr": 0.1}])
def test_each_optimiser_stops_where_the_loss_levels_off(settings):
    minimum = run(bowl, steps=500, tolerance=1e-4, patience=5, **settings)
    torch.testing.assert_close(minimum.state, torch.full([4], 2.0), atol=0.05, rtol=0)
    assert len(minimum.losses) < 300 and not minimum.diverged


def test_no_point_is_evaluated_twice_in_a_row():
    points = []
    run(lambda x: bowl(points.append(x.detach().clone()) or x), steps=4, tolerance=0)
    assert len(points) > 4 and not any(map(torch.equal, points, points[1:]))


def test_a_loss_that_turns_nan_gives_the_best_finite_state():
    minimum = run(lambda x: bowl(x) * (math.nan if x[0] > 1 else 1), name="adam", lr=0.3, steps=50)
    assert minimum.diverged
    assert 0.5 < minimum.state[0] <= 1
