"""The manual as a site: `make docs`. Any warning fails the build, a broken link among them."""

import importlib.metadata
from collections.abc import Iterator
from html import escape
from typing import Any

import typer
from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx

from timbreworks_cli.main import app as commands

project = "Timbreworks"
release = importlib.metadata.version("timbreworks")
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
myst_heading_anchors = 3

autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
autodoc_typehints = "none"  # aliases expand to long unions, and the docstrings say what each argument takes
napoleon_use_ivar = True
nitpicky = True  # so that a docstring's broken reference is a warning too
nitpick_ignore_regex = [("py:class", r"(collections|numpy|pathlib)\..*|.*\.config\.\w+Config")]

html_theme = "furo"
html_title = f"Timbreworks {release}"
html_show_copyright = html_show_sphinx = html_copy_source = False


def _help_sections(command: Any, parent: Any, name: str) -> Iterator[str]:
    context = command.context_class(command, parent, name, terminal_width=100, **command.context_settings)
    if not hasattr(command, "commands"):
        title = context.command_path.removeprefix("timbreworks ")
        yield f"## `{title}`\n\n```text\n{command.get_help(context)}\n```\n"
    for inner_name, inner in getattr(command, "commands", {}).items():
        yield from _help_sections(inner, context, inner_name)


def _add_command_help(app: Sphinx, page: str, source: list[str]) -> None:
    if page == "commands":
        source[0] += "\n".join(["", *_help_sections(typer.main.get_command(commands), None, "timbreworks")])


def _add_players(app: Sphinx, page: nodes.document, name: str) -> None:
    """A link to audio works in a repository's viewer too, and Sphinx checks and copies its file."""
    for link in list(page.findall(addnodes.download_reference)):
        if link.get("filename", "").endswith(".mp3"):
            player = (
                f'<audio controls preload="none" src="_downloads/{escape(link["filename"])}"></audio><br>'
            )
            link.parent.insert(link.parent.index(link), nodes.raw("", player, format="html"))


def setup(app: Sphinx) -> None:
    app.connect("source-read", _add_command_help)
    app.connect("doctree-resolved", _add_players)
