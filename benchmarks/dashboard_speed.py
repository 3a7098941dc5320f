"""The dashboard on 1,000 runs and on a million metric lines, through the real command and in Chromium."""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
from playwright.sync_api import Browser, sync_playwright

from benchmarks.measuring import median_seconds, print_table
from lightning_modules.timbre.task import TIMBRE
from timbreworks.audio.synthetic import melody
from timbreworks.audio.write import write_clip
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.status import find_runs
from timbreworks.settings import read_yaml

_RUNS, _SHORT_STEPS, _LONG_STEPS = 1000, 1200, 1_000_000
_VALIDATE_EVERY, _SAVED_STEPS, _SPIKES, _ROUNDS = 200, 100, 100, 5
_SPIKE_STEPS = np.arange(_SPIKES) * (_LONG_STEPS // _SPIKES) + np.random.default_rng(0).integers(
    1, 8000, _SPIKES
)
_ALL_DRAWN = "() => [...document.querySelectorAll('.plot')].every((plot) => plot.querySelector('.trace'))"


def write_run(folder: Path, steps: int) -> RunFolder:
    """With a timbre run's columns. The values are noise, with spikes in the loss that last one step."""
    noise = np.random.default_rng(1).uniform(0.5, 1, (steps + 1, 3))
    noise[_SPIKE_STEPS[steps >= _SPIKE_STEPS], 0] = 10
    run, config = RunFolder(folder), TIMBRE.resolve("small", None, {"trainer.max_steps": steps})
    with run.claimed("timbre", config), run.running(config, "none", dataset="dataset"):
        run.metrics.replace(
            {"step": step, "loss": loss, "lr": 1 / step, "skipped_steps": 0}
            | {"clips_per_second": round(400 * speed, 2), "data_wait_share": round(wait, 4)}
            | ({} if step % _VALIDATE_EVERY else {"val_loss": loss, "val_items": 9})
            for step, (loss, speed, wait) in enumerate(noise[1:].tolist(), 1)
        )
    return run


@contextmanager
def served(root: Path, cache: Path) -> Iterator[str]:
    command = [sys.executable, "-m", "timbreworks_cli", "dashboard", str(root), "--port", "0", "--json"]
    environment = os.environ | {"TIMBREWORKS_CACHE": str(cache)}
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment) as server:
        try:
            yield json.loads(server.stdout.readline())["url"]
        finally:
            server.terminate()


def fetch(url: str) -> str:
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as answer:
        return answer.read().decode()


def read_plainly(root: Path) -> None:
    for run in find_runs(root):
        run.record(), read_yaml(run.config_file), sum(1 for _ in run.metrics.rows())


def once(function: Callable[[], object]) -> float:
    began = time.perf_counter()
    function()
    return time.perf_counter() - began


def timings(browser: Browser, root: Path, url: str) -> list[float]:
    page = browser.new_page()

    def open_page() -> None:
        page.goto(url)
        page.wait_for_function(_ALL_DRAWN)

    first, plain = once(partial(fetch, url)), once(partial(read_plainly, root))
    first_visit = once(open_page)  # with an empty browser cache
    answer, visit = median_seconds(partial(fetch, url), open_page, rounds=_ROUNDS)
    page.close()
    return [plain, first, answer, first_visit, visit]


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=["--disable-gpu"])
        many, long, cache = (Path(scratch, name) for name in ("many", "long", "cache"))
        first, run = write_run(many / "run-0", _SHORT_STEPS), write_run(long, _LONG_STEPS)
        for number in range(1, _RUNS):
            shutil.copytree(first.path, many / f"run-{number}")
        for step in range(_LONG_STEPS, 0, -_LONG_STEPS // _SAVED_STEPS):
            for name in ("original", "reconstruction", "melody"):
                write_clip(run.media / f"step-{step:09d}/{name}.wav", melody("reed", [60, 67], [4, 4]))
        with served(many, cache) as url:
            rows = [[f"The list of {_RUNS:,} runs", *timings(browser, many, url)]]
        with served(long, cache) as url:
            url += re.findall(r'href="/(runs/[^"]+)"', fetch(url))[0]
            rows.append([f"A run of {_LONG_STEPS:,} lines", *timings(browser, long, url)])
            figures = re.findall(r'id="figure-\d+" data-live>(.*?)</script>', fetch(url))
    server, chromium = ["Indexing answer", "Indexed answer"], ["Chromium, first visit", "Chromium, later"]
    print_table(["Seconds", "Reading every file", *server, *chromium], rows)
    drawn = json.loads(figures[1])["data"][0]["x"]  # the loss, which follows val_loss
    ways = {"The dashboard": drawn, "Evenly spaced": np.linspace(1, _LONG_STEPS, len(drawn)).astype(int)}
    print_table(
        ["Thinning", "Points", f"Spikes kept, of {_SPIKES}"],
        [[name, len(steps), np.isin(_SPIKE_STEPS, steps).sum()] for name, steps in ways.items()],
    )


if __name__ == "__main__":
    main()
