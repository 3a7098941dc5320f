import ast
import re
import subprocess
import sys

import pytest

import cluster
import datamodules
import lightning_modules
import sweeps
import timbreworks
from datamodules.preparation import PREPARE
from lightning_modules.tasks import TASKS
from sweeps.studies import STUDIES
from sweeps.tasks import task_class
from tests.manual import ROOT
from timbreworks.exporting.job import EXPORT
from timbreworks.optimisation.config import TRANSFER
from timbreworks.optimisation.hybrids import HYBRID
from timbreworks.settings import Schema
from timbreworks.trained.timbre import RESYNTH
from timbreworks.trained.translator import TRANSLATE


@pytest.mark.parametrize(
    "schema",
    [TRANSFER, HYBRID, PREPARE, RESYNTH, EXPORT, TRANSLATE, *(task.schema for task in TASKS.values())],
)
def test_every_setting_is_in_the_manual(schema):
    documented = set(re.findall(r"(\w+)`", (ROOT / "docs/settings.md").read_text()))
    assert [key for key in schema.fields if key.rpartition(".")[2] not in documented] == []


@pytest.mark.parametrize("task", ["transfer", "texture", "classifier"])
def test_every_key_of_a_sweep_and_every_study_is_in_the_manual(task):
    documented = set(re.findall(r"([\w-]+)[`:]", (ROOT / "docs/sweeps.md").read_text()))
    keys = [key for key in Schema(task_class(task).config_type).fields if not key.startswith("base.")]
    assert [key for key in [*keys, *STUDIES] if key.rpartition(".")[2] not in documented] == []


@pytest.mark.parametrize(
    "source", [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))], ids=lambda source: source.name
)
def test_links_lead_somewhere(source):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", source.read_text()):
        target = source.parent / file if file else source
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]


def test_every_public_name_is_in_the_api_reference():
    documented = re.findall(r"auto\w+:: ([\w.]+)", (ROOT / "docs/api.md").read_text())
    packages = (timbreworks, datamodules, lightning_modules, cluster, sweeps)
    public = {f"{package.__name__}.{name}" for package in packages for name in package.__all__}
    assert public - set(documented) == set()


def test_each_common_error_quotes_a_real_message():
    packages = ("timbreworks*", "datamodules", "lightning_modules", "cluster", "sweeps")
    trees = (ast.parse(file.read_text()) for name in packages for file in ROOT.glob(f"{name}/**/*.py"))
    texts = [node.value for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant)]
    known = "\n".join(text for text in texts if isinstance(text, str))
    messages = re.findall(r"^\| `(.*?)` \|", (ROOT / "docs/errors.md").read_text(), re.MULTILINE)
    parts = [part.strip() for message in messages for part in message.split("…")]
    assert len(messages) > 20 and [part for part in parts if part not in known] == []


def test_a_broken_link_fails_the_sites_build(tmp_path):
    pytest.importorskip("myst_parser")
    (tmp_path / "index.md").write_text("# Title\n\n[a](gone.md) [b](#gone) [c](audio/gone.mp3) [d](#title)")
    words = ["-m", "sphinx", "--quiet", "--fail-on-warning", "-c", ROOT / "docs", tmp_path, tmp_path / "site"]
    built = subprocess.run([sys.executable, *words], capture_output=True, text=True)
    assert (built.returncode, built.stderr.count("WARNING")) == (1, 3), built.stderr
