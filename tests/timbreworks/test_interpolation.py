import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pytest

from cluster.jobs.profiles import PROFILES
from cluster.jobs.workload import setting_overrides
from sweeps.resolve import resolve_spec
from timbreworks.errors import InputError
from timbreworks.optimisation.config import TRANSFER
from timbreworks.settings import Schema, parse_words, to_yaml


@pytest.fixture
def written(tmp_path):
    def write(text, name="mine.yaml"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


def test_a_reference_takes_the_last_layers_value_and_its_own_type(written):
    file = written("optim:\n  steps: ${seed}\n  history: ${.steps}\nextractor.hub: net-${optim.history}\n")
    config = TRANSFER.resolve("tiny", [file, written("seed: 3", "later.yaml")], {"seed": 5})
    assert (config.optim.steps, config.optim.history, config.extractor.hub) == (5, 5, "net-5")
    words = parse_words(["seed=${phase.iterations}", "loss.blend=['${seed}', 1]"])
    config = TRANSFER.resolve(overrides=words)
    assert config.loss.blend == [config.phase.iterations, 1]


def test_config_files_stack_on_the_command_line(cli, written):
    files = [written("seed: 1\noptim.steps: ${seed}", "a.yaml"), written("seed: 2", "b.yaml")]
    shown = cli("transfer", "--config", files[0], "--config", files[1], "--print-config", "--json").json
    assert (shown["seed"], shown["optim"]["steps"]) == (2, 2)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("seed: ${optim.step}", "seed: .*optim.step"),
        ("seed: ${nothing}", "seed: .*nothing"),
        ("extractor.hub: ${optim.step}", "extractor.hub: .*optim.step"),
        ("seed: ${optim.steps}\noptim.steps: ${seed}", "Recursive"),
        ("seed: ${optim.steps", "seed: "),
        ("seed: ${extractor.name}", "seed must be a whole number"),
        ("seed: ${optim}", "seed must be a whole number"),
        ("strength: ${phase.iterations}", "strength .* at most 1"),
    ],
)
def test_a_bad_reference_is_named(written, line, message):
    with pytest.raises(InputError, match=message):
        TRANSFER.resolve(config_file=written(line))


def test_a_spec_refers_to_its_own_keys(written, tmp_path):
    spec = written(
        "pairs: [{content: '${task}.wav', style: b.wav}]\nseed: 4\ntrials: ${seed}\nbase:\n  seed: ${seed}\n"
        "space:\n  optim.steps: {choice: [1, '${base.seed}']}"
    )
    config = resolve_spec(spec)
    assert (config.trials, config.base.seed, config.space) == (4, 4, {"optim.steps": [{"choice": [1, 4]}]})
    assert config.pairs[0].content == str(tmp_path / "transfer.wav")


def test_a_variable_gives_a_number_a_choice_or_an_existing_path(written, monkeypatch, tmp_path):
    for name, value in {"SEED": "7", "DEVICE": "cpu", "MODELS": str(tmp_path)}.items():
        monkeypatch.setenv(name, value)
    file = written(
        "seed: ${oc.env:SEED}\ndevice: ${oc.env:DEVICE}\nextractor.weights: ${oc.env:MODELS}/net\n"
        "optim.steps: ${oc.env:NOT_SET,9}"
    )
    config = TRANSFER.resolve(config_file=file)
    assert (config.seed, config.device, config.optim.steps) == (7, "cpu", 9)
    assert config.extractor.weights == str(tmp_path / "net")


@pytest.mark.parametrize(("name", "secret"), [("PLAIN", "hunter2"), ("MY_TOKEN", "80417")])
@pytest.mark.parametrize(
    "form", ["${oc.env:NAME}", "${oc.env:'NAME'}", "${oc.decode:${oc.env:NAME}}", "${oc.${start}:NAME}"]
)
def test_no_secret_reaches_a_record_or_a_message(monkeypatch, caplog, name, secret, form):
    monkeypatch.setenv(name, secret)
    text = form.replace("NAME", name)
    config = TRANSFER.resolve(overrides={"extractor.hub": text, "loss.style_layers": "${extractor.hub}"})
    assert (config.extractor.hub, config.loss.style_layers) == (text, [text])
    with pytest.raises(InputError, match="seed cannot take") as refusal:
        TRANSFER.resolve(overrides={"seed": text})
    assert secret not in f"{refusal.value} {caplog.text} {to_yaml(config)}"


def test_what_is_resolved_stays_text_wherever_it_goes(written):
    config = TRANSFER.resolve(overrides={"extractor.hub": r"\${seed}"})
    assert config.extractor.hub == "${seed}"
    assert TRANSFER.resolve(config_file=written(to_yaml(config))) == config
    assert TRANSFER.combine(parse_words(setting_overrides(config))) == config
    assert TRANSFER.stored({"extractor.hub": "${seed}"}) == config


def test_a_released_config_and_a_profile_mean_the_text(tmp_path):
    run = Path(shutil.copytree(Path(__file__).parents[1] / "released/samples-1/runs/sweep", tmp_path / "run"))
    (run / "config.yaml").write_text((run / "config.yaml").read_text().replace("timbreworks", "a-${seed}"))
    assert resolve_spec(run / "config.yaml").wandb.project == "a-${seed}"
    assert PROFILES["slurm"].combine({"setup": "echo ${nodes}"}).setup == ["echo ${nodes}"]


@dataclass
class Open:
    seed: int = 3
    callbacks: list[Any] | None = None


def test_a_list_of_any_items_passes_through():
    schema = Schema(Open)
    config = schema.combine(parse_words(["callbacks=[A, {init_args: {n: '${seed}', name: '${epoch}'}}]"]))
    assert config.callbacks == ["A", {"init_args": {"n": 3, "name": "${epoch}"}}]
    assert schema.combine({"callbacks": "A, B"}).callbacks == ["A", "B"]
