import json
import os
import pty
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import soundfile
import typer.main
import yaml

from lightning_modules.tasks import TASKS
from tests.processes import command_line, started
from timbreworks.audio.read import read_clip
from timbreworks_cli.main import app
from timbreworks_cli.output import run_app


def command_paths(command=None, path=()):
    command = command or typer.main.get_command(app)
    yield path
    for name, inner in getattr(command, "commands", {}).items():
        yield from command_paths(inner, (*path, name))


@pytest.mark.parametrize("path", list(command_paths()), ids=" ".join)
def test_every_help_has_an_example(cli, path):
    assert "Example: timbreworks " + " ".join(path) in cli(*path, "--help").out


def test_help_imports_nothing_heavy():
    script = (
        "import sys, timbreworks_cli.main; print({'torch', 'numpy', 'omegaconf', 'ray'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


@pytest.mark.parametrize(
    ("typed", "offered"),
    [
        ("tra", "transfer translate train"),
        ("train timbre --preset pa", "paper paper-nsynth partials"),
        ("transfer a.wav --pr", "--preset --print-config"),
        ("sweep --study t", "topology trained-weights"),
        ("resynth saxophone sin", ""),  # bash then completes a file's name
    ],
)
def test_bash_completes_a_command_line(typed, offered):
    script = (
        'eval "$(timbreworks --show-completion)"; complete -p timbreworks | grep -q -- "-o default" || exit; '
        f"COMP_WORDS=(timbreworks {typed}); COMP_CWORD={len(typed.split())}; "
        '_timbreworks_completion timbreworks; echo "${COMPREPLY[@]}"'
    )
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    assert subprocess.check_output(["bash", "-c", script], env=environment, text=True).strip() == offered


def test_the_version_is_the_packages(cli):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    assert cli("--version").out == f"timbreworks {project['version']}\n"


def test_transfer_writes_what_score_then_judges_alike(cli, pair, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(pair[0], "seed=3")  # a file, so no setting
    shutil.copy(pair[1], "$x$ [é] #1.mp3")
    words = ("seed=3", "$x$ [é] #1.mp3", "-o", "new/out.ogg", "optim.steps=2", "--plot", "plot.png")
    made = cli("transfer", *words, "--preset", "tiny", "--json").json
    judged = cli("score", "new/out.ogg", "--content", pair[0], "--style", pair[1], "--json").json
    assert made["steps"] == 2 and judged.items() <= made.items() and judged["style_score"] > 0.1
    assert soundfile.info("new/out.ogg").frames == soundfile.info(pair[0]).frames
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_texture_blends_sources_to_the_length_asked(cli, pair, tmp_path):
    made = cli(
        "texture",
        *pair,
        "-o",
        tmp_path / "t.wav",
        "--seconds",
        1.5,
        "--preset",
        "tiny",
        "loss.blend=2,1",
        "--json",
    )
    assert made.json["seconds"] == read_clip(tmp_path / "t.wav").seconds == 1.5


@pytest.mark.parametrize(
    "path", [("transfer",), ("texture",), ("data", "prepare"), *(("train", kind) for kind in TASKS)]
)
def test_a_printed_config_is_a_valid_config(cli, tmp_path, path):
    printed = cli(*path, "seed=9", "--print-config").out
    (tmp_path / "printed.yaml").write_text(printed)
    assert cli(
        *path, "--config", tmp_path / "printed.yaml", "--print-config", "--json"
    ).json == yaml.safe_load(printed)
    assert yaml.safe_load(printed)["seed"] == 9


@pytest.mark.parametrize(
    ("words", "named"),
    [
        ("transfer C -o out.wav", "a style file"),
        ("transfer C S", "-o OUT"),
        ("transfer C gone.wav -o out.wav", "gone.wav"),
        ("transfer C S -o C", "never overwritten"),
        ("transfer C S -o C/out.wav", "Cannot write"),
        ("transfer C S -o out.wav --plot plot.gif", "plot.gif"),
        ("transfer C S -o out.wav --preset tinny", "'tiny'"),
        ("transfer C S -o out.wav --config gone.yaml", "gone.yaml"),
        ("transfer C S -o out.wav optim.step=3", "optim.steps"),
        ("transfer C S -o out.wav max_seconds=1", "max_seconds"),
        ("transfer C S -o out.wav loss.blend=1,2", "loss.blend"),
        ("transfer C S -o out.wav extractor.filters=65536 extractor.kernel=1000", "extractor.filters"),
        ("transfer short.wav S -o out.wav", "short.wav is too short"),
        ("transfer C short.wav -o out.wav", "short.wav is too short"),
        ("transfer faint.wav S -o out.mp3", "Write a .wav"),
        ("texture S -o out.wav --seconds 1e9", "max_seconds"),
        ("texture S -o out.wav --seconds nan", "seconds"),
        ("texture S -o out.wav --seconds 0.01", "seconds"),
        ("train classifier --data gone --run-dir run", "gone"),
        ("train classifier --data DATA --run-dir run max_steps 3", "key=value"),
        ("train classifier --data DATA --run-dir run trainer.devices=3 data.batch_size=2", "data.batch_size"),
        ("train classifier --data DATA --run-dir run trainer.nodes=2", "NODE_RANK"),
        ("train classifier --data DATA --run-dir run data.test_fold=2", "no folds"),
        ("train classifier --data DATA --run-dir run --all-folds", "no folds"),
        ("train classifier --data DATA --run-dir run model.seconds=0.01", "model.seconds"),
        ("train classifier --data C --run-dir run", "two classes"),
        ("train classifier --data DATA --run-dir RUN --preset tiny seed=1", "seed: 0 -> 1"),
        ("evaluate DATA", "not a run folder"),
        ("classify C RUN", "not a Timbreworks model"),
        ("data inspect RUN", "not a prepared dataset"),
        ("demo --content C", "--style"),
        ("transfer C S -o out.wav strength 0.8", "key=value"),
        ("transfer C S -o out.wav strength = 0.8", "key=value"),
        ("transfer C S -o out.wav --preset mine.yaml", "--config"),
        ("texture S -o out.wav seconds=3", "--seconds 3"),
        ("texture S -o out.wav --seconds 1e9 max_seconds=1e9", "GB of memory"),
        ("hybrid morph C S out.wav", "follows its option"),
        ("classify RUN C gone.wav", "gone.wav"),
        ("data prepare book.xlsx -o shards", "Save it as CSV"),
        ("train classifier --data RUN --run-dir run", "is a run folder"),
        ("train timbre --data DATA --run-dir run data.batch_size=65536 data.frames=1024", "data.batch_size"),
    ],
)
def test_a_mistake_gets_one_message_before_any_work(
    cli, pair, dataset, trained_run, tmp_path, monkeypatch, words, named
):
    monkeypatch.chdir(tmp_path)
    soundfile.write("short.wav", read_clip(pair[0]).samples[:1500], 22050)
    soundfile.write("faint.wav", read_clip(pair[0]).samples * 1e-6, 22050, "FLOAT")
    (tmp_path / "book.xlsx").write_bytes(b"PK\x03\x04\x14\x00\xff\xfe and so on")
    paths = {
        "C": pair[0],
        "S": pair[1],
        "C/out.wav": pair[0] / "out.wav",
        "DATA": dataset,
        "RUN": trained_run,
    }
    outcome = cli(*(paths.get(word, word) for word in words.split()), "--json")
    assert outcome.is_refusal(named) and outcome.err.count("error:") == 1
    assert named in json.loads(outcome.out)["error"] and not (tmp_path / "out.wav").exists()


@pytest.mark.parametrize(
    ("words", "remedy"),
    [
        ("prepare sounds", "data {prepare|inspect}"),
        ("train --data sounds", "classifier, timbre, translator"),
        ("transfer a.wav b.wav --strength 1", "key=value"),
        ("score a.wav b.wav c.wav", "Example: timbreworks score out.wav --content"),
        ("texture a.wav --seconds 30s", "--seconds 30 "),
    ],
)
def test_the_parsers_refusals_are_like_any_other(capfd, words, remedy):
    with pytest.raises(SystemExit, match="2"):
        run_app(app, [*words.split(), "--json"])
    out, err = capfd.readouterr()
    assert remedy in err and err == f"error: {json.loads(out)['error']}\n"


def test_a_group_alone_lists_its_commands(capfd):
    with pytest.raises(SystemExit):
        run_app(app, ["data"])
    assert "inspect" in "".join(capfd.readouterr())


def test_a_fixed_limit_does_not_name_a_setting(cli, pair, monkeypatch):
    monkeypatch.setattr("timbreworks.audio.read.MAX_SECONDS", 1.0)
    outcome = cli("score", pair[0], "--content", pair[0], "--style", pair[1])
    assert outcome.is_refusal("limit of 1 s") and "max_seconds" not in outcome.err


def test_a_plain_folder_is_prepared_trained_on_and_can_be_moved(cli, corpus, tmp_path):
    cli(
        "train",
        "classifier",
        "--data",
        corpus,
        "--run-dir",
        tmp_path / "a",
        "--preset",
        "tiny",
        "trainer.max_steps=2",
    )
    moved = (tmp_path / "a").rename(tmp_path / "b")
    assert cli("evaluate", moved, "--json").json["items"] == 4
    results = cli("classify", moved, corpus / "bell/00.wav", corpus / "drum/00.wav", "--json").json["results"]
    assert [row["label"] for row in results] == [next(iter(row["probabilities"])) for row in results]


def test_a_terminal_gets_a_progress_bar(pair, tmp_path):
    ours, theirs = pty.openpty()
    arguments = ("transfer", *pair, "-o", tmp_path / "out.wav", "--preset", "tiny")
    with started(*arguments, stderr=theirs, env=os.environ | {"TERM": "xterm"}) as process:
        os.close(theirs)
        shown = b""
        while b"8/8" not in shown:
            shown += os.read(ours, 4096)
        assert process.communicate()[0].startswith("Wrote")
    os.close(ours)
    assert b"\x1b[" in shown


def test_the_demo_runs_from_nothing_with_cold_caches(tmp_path):
    (tmp_path / "home").mkdir()
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment["HOME"] = str(tmp_path / "home")
    done = subprocess.run(
        command_line("demo", "--trials", 2, "--json"),
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    report = json.loads(done.stdout)
    assert report["classifier"]["accuracy"] > 0.8 and report["sweep"]["best"]["score"] > 0.1
    assert json.loads((tmp_path / "runs/demo/classifier/run.json").read_text())["world_size"] == 2
    assert len({read_clip(tmp_path / report["listen"][role]).seconds for role in ("content", "result")}) == 1
    canon = soundfile.info(tmp_path / report["listen"]["instruments"])
    assert (canon.channels, canon.samplerate, round(canon.duration)) == (2, 44100, 32)
    assert "warning" not in done.stderr.lower()
    assert "Compiling" not in done.stderr, "it would be half of the demo's time"
