"""The examples in the README, the manual and each --help. Quick ones run, and the rest are parsed.

The tutorial's are run in order, by test_tutorial.py.
"""

import re
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import timbreworks
from tests.manual import ROOT, blocks, commands_in
from tests.released.surface import commands
from timbreworks.runs.folder import RunFolder

PAGES = [ROOT / "README.md", *sorted(set(ROOT.glob("docs/*.md")) - {ROOT / "docs/tutorial.md"})]
COMMANDS = commands()
_QUICK = (
    "score",
    "hybrid",
    "classify",
    "resynth",
    "translate",
    "evaluate",
    "data",
    "runs",
    "presets",
    "models",
)
_RUNS = {
    "clf": "classifier",
    "fast": "classifier",
    "slow": "classifier",
    "a": "classifier",
    "b": "classifier",
}
_RUNS |= {"sweep": "sweep", "sax": "timbre", "umt": "translator", "mor": "translator"}
_CORPORA = ("ESC-50-master", "esc10", "sounds", "music", "more-music", "sax")
_DOMAINS = {"piano": "flute", "violin": "reed", "cello": "reed"}


def examples():
    helps = [command.help for command in COMMANDS.values()]
    return sorted(set(map(shlex.join, commands_in("\n".join([*blocks("sh", *PAGES), *helps])))))


@pytest.fixture
def desk(tmp_path, monkeypatch, pair):
    """Holds the files that the examples name."""
    samples = ROOT / "tests/released/samples-1"
    monkeypatch.chdir(tmp_path)
    for name, kind in _RUNS.items():
        shutil.copytree(samples / "runs" / kind, Path("runs", name), ignore=shutil.ignore_patterns("job"))
    for name in _CORPORA:
        Path(name).symlink_to(samples / "corpus")
    Path("infra").symlink_to(ROOT / "infra")
    Path("sweep.yaml").write_text(next(block for block in blocks("yaml", *PAGES) if "pairs:" in block))
    shutil.copy(ROOT / "infra/profiles/slurm-8xv100.yaml", "v100.yaml")
    return samples


@pytest.mark.parametrize("example", examples())
def test_an_example_works(cli, desk, pair, example):
    words = [_DOMAINS.get(word, word) for word in shlex.split(example)]
    path = next(path for path in COMMANDS if tuple(words[: len(path)]) == path)
    for before, word in zip(["", *words], words, strict=False):
        if re.fullmatch(r"[\w-]+\.(wav|ogg|flac)", word) and before != "-o" and not Path(word).exists():
            shutil.copy(pair[len(word) % 2 or word.startswith("trumpet")], word)
    if path == ("data", "inspect"):
        Path(words[2]).symlink_to(desk / "dataset")
    # The sample runs have no clips to spare.
    more = ["--data", shutil.copytree(desk / "corpus", "other", ignore=lambda *_: ["57.wav"])] * (
        path == ("evaluate",)
    )
    is_elsewhere = any(word.startswith(("/shared/", "s3://")) for word in words)
    if path[0] == "launch":
        outcome = cli(*path, "--dry-run", *words[2:], "--print-config")
    elif (path[0] in _QUICK and path != ("runs", "cancel") and not is_elsewhere) or "--export" in words:
        outcome = cli(*words, *more)
    elif "--print-config" in [flag for option in COMMANDS[path].params for flag in option.opts]:
        outcome = cli(*words, "--print-config")
    else:
        return (
            COMMANDS[path].make_context(path[-1], words[len(path) :]).close()
        )  # raises if it does not parse
    assert outcome.code == 0, outcome.err


def test_the_manuals_extractor_transfers(pair, tmp_path, monkeypatch):
    (tmp_path / "my_module.py").write_text(
        next(block for block in blocks("python", *PAGES) if "class Changes" in block)
    )
    monkeypatch.syspath_prepend(tmp_path)
    result = timbreworks.transfer(*pair, preset="tiny", extractor={"name": "my_module:Changes"})
    assert result.losses[0][-1] < result.losses[0][0]


@pytest.mark.parametrize("page", ["transfer", "timbre", "translator", "training", "lightning"])
def test_a_pages_python_runs(page, pair, corpus, timbre_run, translator_run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = "\n".join(blocks("python", ROOT / f"docs/{page}.md"))
    for number, name in enumerate(set(re.findall(r'"((?!out|blend)\w+\.(?:wav|flac))"', source))):
        shutil.copy(pair[name != "speech.wav" and number % 2], name)
    Path("runs").mkdir()
    for name, target in (("esc10", corpus), ("runs/sax", timbre_run), ("runs/umt", translator_run)):
        Path(name).symlink_to(target)
    before = set(tmp_path.rglob("*"))
    exec(source.replace('"small"', '"tiny"').replace("max_epochs=30", "max_epochs=2"), {"__name__": page})
    assert set(tmp_path.rglob("*")) - before


def test_the_manuals_stream_plays_its_tone():
    namespace = {}
    exec(blocks("python", ROOT / "docs/export.md")[0], namespace)
    assert abs(np.fft.rfft(namespace["result"])).argmax() == 440


def test_the_manuals_own_model_trains(cli, corpus, tmp_path, monkeypatch):
    page = ROOT / "docs/own-models.md"
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", list(sys.path))
    monkeypatch.setenv("TIMBREWORKS_TASK_FOLDER", "")
    Path("codec.py").write_text("\n\n".join(blocks("python", page)))
    Path("sounds").symlink_to(corpus)
    train, evaluate, launch = commands_in(*blocks("bash", page))
    assert cli(*train).code == 0
    first, *_ = RunFolder("runs/codec").metrics.rows()
    assert cli(*evaluate, "--json").json["loss"] < first["loss"] / 2
    assert "codec:Codec" in cli(*launch).out
