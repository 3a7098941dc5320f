"""Where pages point. These are the server's addresses; an export has its own."""

import importlib.util
import os
from pathlib import Path
from urllib.parse import quote

from timbreworks.dashboard.catalogue import Entry


def assets() -> dict[str, Path]:
    """Plotly's script is the one in its own wheel."""
    plotly = importlib.util.find_spec("plotly")
    script = Path(str(plotly and plotly.origin)).parent / "package_data" / "plotly.min.js"
    return {path.name: path for path in (*Path(__file__).with_name("static").iterdir(), script)}


class Links:
    is_served = True
    runs = "/"
    tests = "/tests"

    def asset(self, name: str) -> str:
        return f"/static/{name}"

    def run(self, entry: Entry) -> str:
        return f"/runs/{entry.id}"

    def file(self, entry: Entry, path: Path) -> str:
        return f"/runs/{entry.id}/files/{_within(entry, path)}"

    def spectrogram(self, entry: Entry, path: Path) -> str:
        return f"/runs/{entry.id}/spectrograms/{_within(entry, path)}"

    def test(self, test_id: str) -> str:
        return f"/tests/{test_id}"

    def table(self, test_id: str, name: str) -> str:
        return f"/tests/{test_id}/{name}.csv"


def _within(entry: Entry, path: Path) -> str:
    return quote(os.fsencode("/".join(path.parts[len(entry.run.path.parts) :])))
