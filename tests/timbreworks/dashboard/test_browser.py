"""Real Chromium."""

import shlex
import shutil

import pytest

from sweeps import sweep
from sweeps.resolve import resolve_spec
from tests.browsing import check_looks, click_point, follow, hear, pictures_load, traces
from tests.stored_runs import HOSTILE, running, save_audio, snapshot
from tests.sweeping import without_ray, write_spec
from timbreworks.runs.logs import note


def click_front(page, place):
    click_point(
        page, page.locator("#front .scatterlayer .trace:has(.js-line)").first.locator(".point").nth(place)
    )


def test_a_real_sweep_is_heard_rated_and_exported(page, serve, cli, pair, tmp_path, monkeypatch):
    space = {"strength": {"uniform": [0.1, 0.95]}, "extractor.kernel": {"choice": [3, 5]}}
    spec = write_spec(tmp_path, *pair, space=space, trials=5, scheduler="none")
    run = tmp_path / "runs" / "sweep"
    without_ray(resolve_spec(spec), run)  # real trials; the sweep then has only its results to write
    report = sweep(spec, run)
    site, before = serve(run.parent), snapshot(run)
    place, trial = next((at, t["trial"]) for at, t in enumerate(report["pareto"]) if t != report["best"])

    page.goto(site.url)
    follow(page, "tbody a")
    assert page.input_value("#sample-set") == f"Trial {report['best']['trial']}"
    assert page.locator(".share span:first-child").all_inner_texts() == list(report["importance"])
    click_front(page, place)
    hear(page, "result")
    assert page.input_value("#sample-set") == f"Trial {trial}"
    assert page.locator(".track .label").all_inner_texts() == ["content", "style", "result"]
    page.keyboard.press("1")
    hear(page, "content")
    pictures_load(page)
    traces(page, "#parallel")
    check_looks(page, "sweep")
    assert page.locator("#parallel .xtick").all_text_contents() == ["extractor.kernel", "strength", "score"]
    monkeypatch.chdir(tmp_path)
    words = shlex.split(page.inner_text("#sample-set-command pre"))
    assert cli(*words[1:]).code == 0
    assert (tmp_path / words[-1]).read_bytes() == (run / f"trials/{trial:05d}/audio.wav").read_bytes()

    follow(page, "text=New listening test")
    follow(page, "text=Create the test")
    follow(page, "#take-test")
    follow(page, "text=Start")
    for _ in range(2):  # the best trial, and the hidden original
        for label in ("Clip to rate", "Original"):
            assert page.is_disabled("#answer")
            page.click(f".play:has-text('{label}')")
            hear(page, label)
        page.check("[name=quality][value='4']")
        page.check("[name=match][value='2']")
        follow(page, "#answer")
    assert page.inner_text("h1") == "Thank you"

    assert cli("dashboard", run.parent, "--export", tmp_path / "site", "--json").json["runs"] == 1
    assert snapshot(run) == before
    site.server.stop()
    shutil.rmtree(run.parent)
    page.goto(((tmp_path / "site").rename(tmp_path / "sent #1") / "index.html").as_uri())
    follow(page, "tbody a")
    click_front(page, place)
    hear(page, "result")
    pictures_load(page)
    follow(page, "nav >> text=Listening tests")
    follow(page, "tbody a")
    assert page.locator(".results tbody td:nth-child(2)").all_inner_texts() == [
        "4.00",
        "4.00",
        "2.00",
        "2.00",
    ]


def test_runs_are_filtered_sorted_and_compared_by_keyboard_in_a_narrow_dark_window(page, serve, root):
    page.set_viewport_size({"width": 380, "height": 800})
    page.emulate_media(color_scheme="dark")
    page.goto(serve(root).url)
    names = page.locator("tbody tr:visible a")
    page.fill("[data-view=filter]", "QUI")
    assert names.all_inner_texts() == ["quiet"]
    page.goto(page.url.replace("filter=QUI", "rows=1"))  # as if the list were long
    assert names.count() == 1
    page.press("text=Show 1 more", "Enter")
    for order in ([HOSTILE, "quiet"], ["quiet", HOSTILE]):
        page.press("th button:has-text('Headline')", "Enter")
        assert names.all_inner_texts() == order
    for box in page.locator("tbody input").all():
        box.press("Space")
    page.press("button:has-text('Compare')", "Enter")

    page.wait_for_selector(".track")
    assert page.locator("#settings tr").all_inner_texts() == ["optim.lr\t0.01\t0.02"]
    assert page.locator(".track .label").all_inner_texts() == [
        "original",
        "quiet · Step 10",
        f"{HOSTILE} · Step 10",
    ]
    page.keyboard.press("2")
    assert hear(page, "quiet · Step 10") == 0
    page.locator(".track input").nth(1).press("ArrowRight")
    assert hear(page, "quiet · Step 10") == pytest.approx(0.5, abs=0.01)
    page.keyboard.press("3")
    assert hear(page, f"{HOSTILE} · Step 10") == pytest.approx(0.5, abs=0.01)

    traces(page, "[data-metric=val_loss]")
    page.hover("[data-metric=val_loss] canvas", position={"x": 15, "y": 30})
    assert page.locator(".pointed:visible div").all_inner_texts() == [
        "step 5",
        "0.75 quiet",
        f"0.25 {HOSTILE}",
    ]
    assert page.evaluate("() => document.documentElement.scrollWidth <= innerWidth")
    background = "() => getComputedStyle(document.body).backgroundColor"
    dark = page.evaluate(background)
    page.press("#theme", "Enter")
    assert page.get_attribute("html", "data-theme") == "light" and page.evaluate(background) != dark


def test_a_running_runs_page_keeps_up(page, serve, tmp_path):
    with running(tmp_path / "live") as run:
        run.metrics.append({"step": 1, "loss": 3.0})
        save_audio(run, 1, "reed")
        site = serve(tmp_path)
        page.goto(f"{site.url}/runs/{site.id_of('live')}")
        assert page.inner_text("#state .badge") == "running"
        assert traces(page, ".curve")[0]["y"] == [3]
        page.evaluate("() => (window.isSamePage = true)")
        run.metrics.append({"step": 2, "loss": 2.0})
        save_audio(run, 2, "reed")
    page.wait_for_selector("#state .badge.finished")
    assert traces(page, ".curve")[0]["y"] == [3, 2]
    assert page.input_value("#sample-set") == "Step 2" and page.evaluate("() => window.isSamePage")


def test_a_log_is_followed_until_that_is_switched_off(page, serve, tmp_path):
    def write(line):
        note(run.log_file, line)
        page.evaluate("() => document.dispatchEvent(new Event('refresh'))")  # sooner than it would by itself
        page.wait_for_function("(line) => byId('logs').textContent.includes(line)", arg=line)
        return page.inner_text("#log").endswith(line)

    with running(tmp_path / "live") as run:
        note(run.log_file, "line\n" * 100)
        site = serve(tmp_path)
        page.goto(f"{site.url}/runs/{site.id_of('live')}/log")
        assert write("first") and page.locator(".whole-log").evaluate("(log) => log.scrollTop") > 0
        page.press("[data-view=follow]", "Space")
        assert not write("second")
