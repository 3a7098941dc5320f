import pytest

from sweeps.results import best_of, pareto_front
from sweeps.space import grid_point, settings_at
from sweeps.spec import SWEEP, resolve_spec
from sweeps.trials import Trial
from timbreworks.settings import changed_settings, to_yaml


@pytest.fixture
def spec(pair, tmp_path):
    for path in pair:
        (tmp_path / path.name).symlink_to(path)

    def write(text, encoding="utf-8"):
        head = "task: transfer\npreset: tiny\npairs:\n  - {content: content.wav, style: style.wav}\n"
        (tmp_path / "sweep.yaml").write_text(head + text, encoding=encoding, newline="\r\n")
        return tmp_path / "sweep.yaml"

    return write


def test_a_spec_resolves_over_its_preset_and_survives_storage(spec, tmp_path):
    text = "base: {optim: {steps: 3}}\nspace:\n  optim: {lr: {LogUniform: [1e-3, 1]}}\n"
    text += "  loss.blend: {choice: [[1], [2]]}\n"
    config = resolve_spec(spec(text, "utf-16"), {"base.seed": "4"})
    assert (config.base.extractor.filters, config.base.optim.steps, config.base.seed) == (256, 3, 4)
    assert config.pairs[0].content == str(tmp_path / "content.wav")
    assert config.space == {
        "loss.blend": {"choice": [[1.0], [2.0]]},
        "optim.lr": {"loguniform": [0.001, 1.0]},
    }
    (tmp_path / "stored.yaml").write_text(to_yaml(config))
    assert changed_settings(SWEEP.combine(tmp_path / "stored.yaml"), config) == []


def test_the_default_space_leaves_fixed_settings_alone(spec):
    assert "strength" in resolve_spec(spec(""), {}).space
    assert "strength" not in resolve_spec(spec("base: {strength: 0.5}"), {}).space


def test_a_grid_is_gone_through_once(spec):
    config = resolve_spec(spec("space: {seed: {grid: [5, 6, 7]}, start: {grid: [noise, content]}}"), {})
    points = [settings_at(config.space, grid_point(config.space, number)) for number in range(config.trials)]
    assert config.trials == len({tuple(point.values()) for point in points}) == 6


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("trails: 3", "'trials'"),
        ("trials: 1e9", "at most 10000"),
        ("base: {optim.step: 3}", "base.optim.steps"),
        ("space: {optim.step: {choice: [1]}}", "'optim.steps'"),
        ("space: {optim.steps: [1, 2]}", "one rule"),
        ("space: {optim.steps: {choise: [1]}}", "'choice'"),
        ("space: {optim.steps: {choice: [1, many]}}", "whole number"),
        ("space: {strength: {uniform: [0.5, 2]}}", "at most 1"),
        ("space: {strength: {loguniform: [0, 1]}}", "above 0"),
        ("space: {strength: {uniform: [1, 0]}}", "low below high"),
        ("space: {start: {uniform: [noise, content]}}", "Use choice"),
        ("space: {extractor.name: {choice: [shallow, shalow]}}", "shalow"),
        ("space: {seed: {grid: [1, 2, 3]}}\ntrials: 2", "grid has 3"),
        ("base: {loss.style_layers: [relu9]}", "relu9"),
        ("  - {content: gone.wav, style: style.wav}", "gone.wav"),
        ("  - {content: content.wav}", "pairs"),
        ("  - content.wav", "pairs"),
    ],
)
def test_a_bad_spec_is_refused_before_ray_starts(cli, spec, tmp_path, text, named):
    assert cli("sweep", spec(text), "--run-dir", tmp_path / "run").is_refusal(named)
    assert not (tmp_path / "run").exists()


def test_the_front_holds_the_trials_that_none_beats():
    scores = [(0.9, 0.1), (0.5, 0.5), (0.4, 0.4), (0.5, 0.5), (0.1, 0.9), (0.5, 0.2)]
    trials = [Trial(n, {}, {}, "finished", s * c, s, c) for n, (s, c) in enumerate(scores, 1)] + [
        Trial(7, {}, {})
    ]
    assert [trial.trial for trial in pareto_front(trials)] == [1, 2, 5]
    assert best_of(trials).trial == 2
