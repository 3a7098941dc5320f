import re
from pathlib import Path

import pytest

from datamodules.preparation import PREPARE
from lightning_modules.tasks import TASKS
from sweeps.studies import STUDIES
from sweeps.tasks import task_class
from timbreworks.exporting.job import EXPORT
from timbreworks.optimisation.config import TRANSFER
from timbreworks.optimisation.hybrids import HYBRID
from timbreworks.settings import Schema
from timbreworks.trained.timbre import RESYNTH
from timbreworks.trained.translator import TRANSLATE

ROOT = Path(__file__).parents[1]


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
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]
