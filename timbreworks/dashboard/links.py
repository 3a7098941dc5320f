"""Where pages point. These are the server's addresses; an export has its own."""

import importlib.util
import os
from pathlib import Path
from urllib.parse import quote

from timbreworks.dashboard.catalogue import Entry
from timbreworks.dashboard.datasets import StoredDataset
from timbreworks.dashboard.spectrograms import PitchRole


def assets() -> dict[str, Path]:
    """Plotly's script is the one in its own wheel."""
    plotly = importlib.util.find_spec("plotly")
    script = Path(str(plotly and plotly.origin)).parent / "package_data" / "plotly.min.js"
    return {path.name: path for path in (*Path(__file__).with_name("static").iterdir(), script)}


class Links:
    is_served = True
    runs = "/"
    datasets = "/datasets"
    tests = "/tests"

    def asset(self, name: str) -> str:
        return f"/static/{name}"

    def run(self, entry: Entry, tab: str | None = None) -> str:
        return self.run_by_id(entry.id, tab)

    def run_by_id(self, run_id: str, tab: str | None = None) -> str:
        return f"/runs/{run_id}" + (f"/{tab}" if tab else "")

    def file(self, entry: Entry, path: Path) -> str:
        return f"/runs/{entry.id}/files/{_within(entry, path)}"

    def spectrogram(self, entry: Entry, path: Path) -> str:
        return f"/runs/{entry.id}/spectrograms/{_within(entry, path)}"

    def pitch(self, entry: Entry, path: Path, role: PitchRole) -> str:
        return f"/runs/{entry.id}/pitch/{role}/{_within(entry, path)}"

    def dataset(self, dataset: StoredDataset) -> str:
        return f"/datasets/{dataset.id}"

    def clip(self, dataset: StoredDataset, key: int) -> str:
        return f"/datasets/{dataset.id}/clips/{key}.wav"

    def clip_spectrogram(self, dataset: StoredDataset, key: int) -> str:
        return f"/datasets/{dataset.id}/clips/{key}.png"

    def test(self, test_id: str) -> str:
        return f"/tests/{test_id}"

    def table(self, test_id: str, name: str) -> str:
        return f"/tests/{test_id}/{name}.csv"


def _within(entry: Entry, path: Path) -> str:
    return quote(os.fsencode("/".join(path.parts[len(entry.run.path.parts) :])))
