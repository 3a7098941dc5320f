"""The commands in the README, the manual and each --help. Quick ones run, and the rest are parsed."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

import timbreworks
from tests.released.surface import commands

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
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


def blocks(language):
    return [
        block
        for page in PAGES
        for block in re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)
    ]


def examples():
    helps = [command.help for command in COMMANDS.values()]
    text = "\n".join([*blocks("sh"), *helps]).replace("\\\n", " ")
    lines = re.findall(r"(?:^|Example: |\d +)timbreworks (.*)", text, re.MULTILINE)
    return sorted({shlex.join(shlex.split(line, comments=True)) for line in lines})


@pytest.fixture
def desk(tmp_path, monkeypatch, pair):
    """Holds the files that the examples name."""
    samples = sorted(ROOT.glob("tests/released/samples-*"))[-1]
    monkeypatch.chdir(tmp_path)
    for name, kind in _RUNS.items():
        shutil.copytree(samples / "runs" / kind, Path("runs", name), ignore=shutil.ignore_patterns("job"))
    for name in _CORPORA:
        Path(name).symlink_to(samples / "corpus")
    Path("infra").symlink_to(ROOT / "infra")
    Path("sweep.yaml").write_text(next(block for block in blocks("yaml") if "pairs:" in block))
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
        next(block for block in blocks("python") if "class Changes" in block)
    )
    monkeypatch.syspath_prepend(tmp_path)
    result = timbreworks.transfer(*pair, preset="tiny", extractor={"name": "my_module:Changes"})
    assert result.losses[0][-1] < result.losses[0][0]
