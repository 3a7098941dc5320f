"""Each way of making audio by optimisation, on a GPU beside the CPU."""

import numpy as np
import pytest

import timbreworks
from tests.cuda_stand_in import counted
from timbreworks.audio.synthetic import melody, random_melody

pytestmark = pytest.mark.gpu
CONTENT, STYLE = melody("flute", [60, 67, 64], [1, 2, 1]), random_melody("reed", 4, seed=3)


@pytest.mark.parametrize(
    "settings",
    [
        {"start": "notes"},
        {"start": "mosaic"},
        {"start": "noise", "optim.name": "adam", "phase.start": "random"},
        {"start": "content", "representation.domain": "waveform", "stretch.seconds": 1},
    ],
    ids=lambda settings: settings["start"],
)
def test_a_transfer_scores_as_on_the_cpu(settings):
    cpu, gpu = (
        timbreworks.transfer(CONTENT, STYLE, preset="tiny", device=device, **settings)
        for device in ("cpu", "cuda")
    )
    assert len(gpu.samples) == len(CONTENT.samples) and np.isfinite(gpu.samples).all()
    for name in ("style_score", "content_score"):
        assert getattr(gpu.scores, name) == pytest.approx(getattr(cpu.scores, name), abs=0.1)


def test_the_commands_print_their_device_and_work_there(cli, pair, tmp_path):
    for words in (("transfer", *pair), ("texture", pair[1], "--seconds", 1)):
        with counted() as counts:
            outcome = cli(*words, "-o", tmp_path / "out.wav", "--preset", "tiny")
        assert outcome.code == 0 and outcome.err.count("Device: cuda") == 1, outcome.err
        assert counts.of("kernel").total() > 100
