import pytest

from sweeps.resolve import resolve_spec
from sweeps.tasks import task_class
from timbreworks.runs.folder import RunFolder
from timbreworks.settings import changed_settings, to_yaml

ADAM = "{loguniform: [0.01, 1], when: {optim.name: adam}}"
SECOND = "  - {content: style.wav, style: content.wav}\n"
PBT = "{hyperparam_mutations: {strength: [0.5]}}"


@pytest.fixture
def spec(pair, tmp_path):
    for path in pair:
        (tmp_path / path.name).symlink_to(path)
    (tmp_path / "mine.py").write_text("def loud(result):\n    return 1\n")

    def write(text, encoding="utf-8", newline="\r\n"):
        head = "task: transfer\npreset: tiny\npairs:\n  - {content: content.wav, style: style.wav}\n"
        (tmp_path / "sweep.yaml").write_text(head + text, encoding=encoding, newline=newline)
        return tmp_path / "sweep.yaml"

    return write


def space_of(config):
    return task_class(config.task)(config).space


@pytest.mark.parametrize(("encoding", "newline"), [("utf-16", "\r\n"), ("utf-8-sig", "\r"), ("utf-8", "\n")])
def test_a_spec_resolves_over_its_preset_and_survives_storage(spec, tmp_path, encoding, newline):
    text = f"base: {{optim: {{steps: 3}}}}\nobjective: mine:loud\nspace:\n  optim: {{lr: {ADAM}}}\n"
    text += "  loss.blend: {Choice: [[1], [2]]}\n  optim.name: {choice: [lbfgs, ADAM]}\n"
    config = resolve_spec(spec(text, encoding, newline), {"base.seed": "4"})
    assert (config.base.extractor.filters, config.base.optim.steps, config.base.seed) == (256, 3, 4)
    assert config.pairs[0].content == str(tmp_path / "content.wav")
    assert config.objective == f"{tmp_path}/mine.py:loud"
    assert config.space == {
        "loss.blend": [{"choice": [[1.0], [2.0]]}],
        "optim.name": [{"choice": ["lbfgs", "adam"]}],
        "optim.lr": [{"loguniform": [0.01, 1.0], "when": {"optim.name": ["adam"]}}],
    }
    (tmp_path / "stored.yaml").write_text(to_yaml(config))
    assert changed_settings(resolve_spec(tmp_path / "stored.yaml"), config) == []


def test_the_default_space_suits_the_base(spec):
    assert "strength" in resolve_spec(spec("")).space
    assert "strength" not in resolve_spec(spec("base: {strength: 0.5}")).space
    from_noise = resolve_spec(spec("base: {start: noise, extractor.name: mcdermott}")).space
    assert from_noise == {"loss.content_weight": [{"loguniform": [0.001, 1.0]}]}


@pytest.mark.parametrize("task", ["transfer", "texture", "classifier", "timbre", "translator"])
def test_every_preset_has_a_valid_default_space(pair, task):
    inputs = {"transfer": {"pairs": [{"content": "a", "style": "b"}]}, "texture": {"sources": ["a"]}}
    for preset in [None, *task_class(task).job.presets]:
        config = resolve_spec({"task": task, "preset": preset}, inputs.get(task, {"data": "a"}))
        sweep = task_class(task)(config)
        for rule in sweep.space.rules:
            for value in rule.extremes:
                sweep.trial_config({rule.key: value})
        assert sweep.space.keys


@pytest.mark.parametrize(
    ("text", "methods"),
    [
        ("", ("optuna", "asha")),
        (SECOND, ("gp", "race")),
        (SECOND + "search: Random", ("random", "race")),
        (SECOND + "scheduler: none", ("gp", "none")),
        (SECOND + "asha: {rungs: 1}", ("optuna", "asha")),
        (SECOND + "objectives: style_score, content_score", ("optuna", "asha")),
    ],
)
def test_several_pairs_race_unless_the_user_says_otherwise(spec, text, methods):
    config = resolve_spec(spec(text))
    assert (config.search, config.scheduler) == methods
    assert (config.space["strength"] == [{"uniform": [0.05, 1]}]) == ("objectives" in text)


@pytest.mark.parametrize("name", ["ASHAScheduler", "ray.tune.schedulers.ASHAScheduler"])
def test_a_class_is_stored_so_that_only_the_user_can_have_it_imported(spec, tmp_path, name):
    config, run = resolve_spec(spec(f"scheduler: {name}")), RunFolder(tmp_path / "run")
    assert config.scheduler == {"class_path": "ray.tune.schedulers:ASHAScheduler", "init_args": {}}
    with run.claimed("sweep", config), run.running(config, "data"):
        run.update(origin={"preset": None, "keys": []})
    assert resolve_spec(run.config_file).scheduler == config.scheduler
    assert resolve_spec(spec(""), run=run).scheduler == "asha"


def test_a_sweep_of_several_pairs_that_began_with_asha_keeps_it(spec, tmp_path):
    config, run = resolve_spec(spec(SECOND), {"scheduler": "asha"}), RunFolder(tmp_path / "run")
    with run.claimed("sweep", config), run.running(config, "data"):
        run.update(origin=None)  # as release 0.1 left it
    assert resolve_spec(spec(SECOND), run=run) == config


def test_a_grid_is_gone_through_once_after_the_preset(spec):
    config = resolve_spec(
        spec("space: {seed: {grid: [5, 6, 7]}, start: {grid: [noise, content]}}\ntrials: 6")
    )
    assert (config.trials, config.search, config.scheduler) == (7, "grid", "none")
    text = "search: grid\nspace:\n  optim.name: {choice: [lbfgs, adam]}\n"
    config = resolve_spec(spec(text + "  optim.lr: {grid: [0.1, 1], when: {optim.name: adam}}"))
    assert config.trials == 3 and space_of(config).grid() == [
        {"optim.name": "lbfgs"},
        {"optim.name": "adam", "optim.lr": 0.1},
        {"optim.name": "adam", "optim.lr": 1.0},
    ]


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
        ("space: {extractor.name: {choice: [shallow, vgg19]}}", "needs its weights"),
        ("space: {loss.style_layers: {choice: [[relu1], [relu9]]}}", "relu9"),
        ("space: {representation.hop_samples: {randint: [64, 4000]}}", "hop_samples=3999"),
        ("space: {threads: {choice: [1, 2]}}", "under base"),
        ("space: {seed: {grid: [1, 2, 3]}}\ntrials: 2", "grid has 3"),
        ("search: grid", "list of values for strength"),
        (f"space: {{optim.lr: {ADAM}}}", "nothing to search"),
        (f"space: {{optim.lr: {ADAM}, optim.name: {{choice: [lbfgs]}}}}", "never is"),
        ("space: {seed: {choice: [1], when: {seed: 1}}}", "circle"),
        ("space: {seed: {choice: [1], when: {optim.nam: adam}}}", "optim.name"),
        ("space: {seed: {choice: [1], when: {strength: 1}}, strength: {uniform: [0, 1]}}", "from a range"),
        ("objective: mine.py:quiet", "no function named quiet"),
        ("objective: gone.py:loud", "gone.py"),
        ("objectives: [style_score]", "two or more"),
        ("objectives: [style_score, contnt_score]", "'content_score'"),
        ("objectives: [style_score, notes]\nscore_version: 1", "'notes' is not known"),
        ("objectives: [style_score, pitch]\nsearch: gp", "one score"),
        ("scheduler: race", "needs several"),
        ("search: optna", "'optuna'"),
        ("search: [optuna]", "class_path"),
        ("search: gone.Searcher", "cannot be imported"),
        ("search: ray.tune.schedulers.ASHAScheduler", "subclass of ray.Searcher"),
        ("search: {class_path: ray.tune.search.optuna.OptunaSearch, init_args: {metric: lost}}", "'lost'"),
        ("search: {class_path: ray.tune.search.optuna.OptunaSearch, init_args: {sed: 1}}", "init_args"),
        ("search: Repeatr", "'Repeater'"),
        ("scheduler: {class_path: ASHAScheduler, init_args: {metric: loss}}", "'loss'"),
        (f"scheduler: {{class_path: PopulationBasedTraining, init_args: {PBT}}}", "sweeps.trainable"),
        ("start_from: gone", "holds no sweep"),
        ("start_from: run", "own folder"),
        ("start_from: gone\nspace: {seed: {grid: [1, 2]}}", "Leave start_from out"),
        ("objective: loud", "FILE.py:function"),
        ("resources: {cpus: 1000}", "needs 1000 CPUs"),
        ("resources: {cpus: 1.5}", "whole numbers"),
        ("resources: {cpus: 1}\nbase: {threads: 2}", "more than resources.cpus"),
        ("resources: {gpus: 0.5}\nbase: {device: cpu}", "contradicts"),
        ("base: {loss.style_layers: [relu9]}", "relu9"),
        ("held_out: [{content: content.wav, style: style.wav}]", "not in pairs"),
        ("held_out: [{content: content.wav, style: gone.wav}]", "gone.wav"),
        ("  - {content: gone.wav, style: style.wav}", "gone.wav"),
        ("  - {content: content.wav}", "pairs"),
        ("  - content.wav", "pairs"),
    ],
)
def test_a_bad_spec_is_refused_before_ray_starts(cli, spec, tmp_path, text, named):
    assert cli("sweep", spec(text), "--run-dir", tmp_path / "run").is_refusal(named)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("address", "named"), [("127.0.0.1:9", "No Ray cluster"), ("ray://x:1", "HOST:PORT")]
)
def test_a_bad_address_is_refused_at_once(cli, spec, tmp_path, address, named):
    assert cli("sweep", spec(""), "--run-dir", tmp_path / "run", "--address", address).is_refusal(named)


def test_training_needs_data_and_validation_clips(cli, corpus, tmp_path):
    (spec := tmp_path / "sweep.yaml").write_text("Task: Timbre\npreset: tiny\n")
    command = ("sweep", spec, "--run-dir", tmp_path / "run")
    assert cli(*command).is_refusal("--data")
    assert cli(*command, "--data", corpus / "reed", "base.data.validation_share=0").is_refusal("validation")
