"""The dashboard on many runs and on long logs, through the real command and in Chromium."""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import time
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.parse import urlencode

import numpy as np
from playwright.sync_api import Browser, Page, sync_playwright

from benchmarks.measuring import add_work_option, median_seconds, print_table, work_folder
from timbreworks.audio.synthetic import melody
from timbreworks.audio.write import write_clip
from timbreworks.runs.folder import RunFolder

_SHORT_STEPS, _COMPARED_STEPS, _LONG_STEPS = 1200, 100_000, 1_000_000
_VALIDATE_EVERY, _SAVED_STEPS, _SPIKES, _ROUNDS = 200, 100, 100, 3
_SPIKE_STEPS = np.arange(_SPIKES) * (_LONG_STEPS // _SPIKES) + np.random.default_rng(0).integers(
    1, 8000, _SPIKES
)
_FILTER = "optim.lr < 0.001"
_LISTED = "() => document.querySelector('#runs tbody tr')"
_DRAWN = "() => [...document.querySelectorAll('.curve')].every((plot) => plot.data)"
_EXACT = "() => !document.querySelector('.curve[aria-busy=true]')"
_PAINTED = "() => new Promise((done) => requestAnimationFrame(() => setTimeout(done)))"


def write_run(folder: Path, steps: int) -> RunFolder:
    """With a timbre run's columns. The values are noise, with spikes in the loss that last one step."""
    from lightning_modules.timbre.task import TIMBRE

    noise = np.random.default_rng(1).uniform(0.5, 1, (steps + 1, 3))
    noise[_SPIKE_STEPS[steps >= _SPIKE_STEPS], 0] = 10
    settings = {"trainer.max_steps": steps, "optim.lr": 0.5}
    run, config = RunFolder(folder), TIMBRE.resolve("small", None, settings)
    with run.claimed("timbre", config), run.running(config, "none", dataset="dataset"):
        run.metrics.replace(
            {"step": step, "loss": loss, "lr": 1 / step, "skipped_steps": 0}
            | {"clips_per_second": round(400 * speed, 2), "data_wait_share": round(wait, 4)}
            | ({} if step % _VALIDATE_EVERY else {"val_loss": loss, "val_items": 9})
            for step, (loss, speed, wait) in enumerate(noise[1:].tolist(), 1)
        )
    return run


def write_runs(root: Path, count: int, steps: int) -> None:
    """Each has a rate and a seed of its own. Their logs are links to one file, to spare the disk."""
    first = write_run(root / "run-0", steps)
    settings, rates = first.config_file.read_text(), 10 ** np.random.default_rng(2).uniform(-5, -1, count)
    for number in range(1, count):
        (run := RunFolder(root / f"run-{number}")).path.mkdir()
        own = settings.replace("lr: 0.5", f"lr: {rates[number]}").replace("seed: 0", f"seed: {number}", 1)
        run.config_file.write_text(own)
        run.record_file.hardlink_to(first.record_file)
        run.metrics.path.hardlink_to(first.metrics.path)


def write_long_run(root: Path) -> None:
    run, clip = write_run(root, _LONG_STEPS), melody("reed", [60, 67], [4, 4])
    for step in range(_LONG_STEPS, 0, -_LONG_STEPS // _SAVED_STEPS):
        for name in ("original", "reconstruction", "melody"):
            write_clip(run.media / f"step-{step:09d}/{name}.wav", clip)


@contextmanager
def served(root: Path, cache: str) -> Iterator[str]:
    command = [sys.executable, "-m", "timbreworks_cli", "dashboard", str(root), "--port", "0", "--json"]
    environment = os.environ | {"TIMBREWORKS_CACHE": cache}
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment) as server:
        try:
            yield json.loads(server.stdout.readline())["url"]
        finally:
            server.terminate()


def fetch(url: str) -> str:
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as answer:
        return answer.read().decode()


def once(function: Callable[[], object]) -> float:
    began = time.perf_counter()
    function()
    return time.perf_counter() - began


def wait_for(page: Page, condition: str) -> None:
    page.wait_for_function(condition, polling=20, timeout=600_000)
    page.evaluate(_PAINTED)


def visit(page: Page, url: str, condition: str) -> None:
    page.goto(url, timeout=600_000)
    wait_for(page, condition)


def time_list(browser: Browser, root: Path) -> list[float]:
    with TemporaryDirectory() as cache:
        with served(root, cache) as url:
            indexing = once(partial(fetch, url))
        with served(root, cache) as url, browser.new_page() as page:
            restarted, open_page = once(partial(fetch, url)), partial(visit, page, url, _LISTED)

            def narrow() -> None:
                page.fill("[data-view=filter]", _FILTER)
                wait_for(page, "() => document.querySelector('#runs .further')")

            return [indexing, restarted, once(open_page), *median_seconds(open_page, narrow, rounds=_ROUNDS)]


def time_curves(browser: Browser, root: Path) -> tuple[list[float], list[int]]:
    """With the steps at which the first run's loss is drawn."""
    with TemporaryDirectory() as cache, served(root, cache) as url, browser.new_page() as page:
        runs = list(dict.fromkeys(re.findall(r'href="/runs/([^"]+)"', fetch(url))))
        url += f"compare?{urlencode({'run': runs}, doseq=True)}" if len(runs) > 1 else f"runs/{runs[0]}"
        sample = once(partial(visit, page, url, _DRAWN))
        indexing = sample + once(partial(wait_for, page, _EXACT))
        drawn = page.locator("[data-metric=loss]").evaluate("(plot) => plot.data[0].x")
        page.goto("about:blank")
        with browser.new_page() as fresh:  # with an empty browser cache
            open_page = partial(visit, fresh, url, _EXACT)

            def zoom() -> None:
                fresh.evaluate("() => address.set({ from: 20000, to: 30000 })")
                wait_for(fresh, _EXACT)

            first_visit = once(open_page)
            return [sample, indexing, first_visit, *median_seconds(open_page, zoom, rounds=_ROUNDS)], drawn


def main() -> None:
    cases = {
        "1,000 runs": partial(write_runs, count=1000, steps=_SHORT_STEPS),
        "10,000 runs": partial(write_runs, count=10_000, steps=_SHORT_STEPS),
        "A run of a million steps": write_long_run,
        "50 runs of 100,000 steps": partial(write_runs, count=50, steps=_COMPARED_STEPS),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    add_work_option(parser)
    with work_folder(parser.parse_args().work) as work, sync_playwright() as playwright:
        roots = {name: work / f"dashboard-{place}" for place, name in enumerate(cases)}
        for name, root in roots.items():
            if not root.exists():
                cases[name](root)
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=["--disable-gpu"])
        names = list(cases)
        print_table(
            ["List", "First answer ever", "After a restart", "Chromium, first visit", "Later", "Filter"],
            ([name, *time_list(browser, roots[name])] for name in names[:2]),
        )
        curves = {name: time_curves(browser, roots[name]) for name in names[2:]}
    print_table(
        ["Curves", "No index: a sample", "No index: exact", "Chromium, first visit", "Later", "Zoom"],
        [[name, *seconds] for name, (seconds, _) in curves.items()],
    )
    drawn = curves[names[2]][1]
    ways = {"The dashboard": drawn, "Evenly spaced": np.linspace(1, _LONG_STEPS, len(drawn)).astype(int)}
    print_table(
        ["Thinning", "Points", f"Spikes kept, of {_SPIKES}"],
        [[name, len(steps), np.isin(_SPIKE_STEPS, steps).sum()] for name, steps in ways.items()],
    )


if __name__ == "__main__":
    main()
