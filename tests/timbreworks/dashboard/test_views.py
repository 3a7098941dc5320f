"""Each view in real Chromium and by keyboard, on the runs of `tests/showcase.py`."""

import csv
import json
import re
from urllib.parse import parse_qs, urlencode, urlsplit

import pytest

from tests.browsing import check_looks, click_point, follow, hear, pictures_load, traces
from tests.showcase import LOG_LINES, LONG_STEPS, RATES, SEEDS, SPIKE_STEP
from tests.stored_runs import HOSTILE

GRID = [f"grid/lr-{rate}-seed-{seed}" for rate in RATES for seed in SEEDS]
LOSS = ".curve[data-metric=loss]"

COLOURED_SHARE = """(canvas) => {
    const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
    const coloured = data.filter((red, at) => at % 4 == 0 && Math.abs(red - data[at + 2]) > 50);
    return coloured.length / (data.length / 4);
}"""


def texts(page, selector):
    return [" ".join(text.split()) for text in page.locator(selector).all_inner_texts()]


def choose(page, selector, label):
    """As typing does in a closed list."""
    page.focus(selector)
    page.keyboard.press("Home")
    for _ in range(page.locator(f"{selector} option").all_text_contents().index(label)):
        page.keyboard.press("ArrowDown")


def open_tab(page, site, name, tab):
    page.goto(f"{site.url}/runs/{site.id_of(name)}/{tab}")


def test_runs_are_filtered_grouped_plotted_and_sent(page, site):
    page.goto(site.url)
    check_looks(page, "runs")
    page.type("[data-view=filter]", "grid optim.lr <")
    assert "incomplete" in page.inner_text("#filter-problem")
    page.type("[data-view=filter]", " 0.01")
    for order in (GRID[:6], GRID[5::-1]):
        page.press("#sort-headline", "Enter")
        assert texts(page, "#runs tbody a") == order and page.is_hidden("#filter-problem")
    page.press("#open-options", "Enter")
    assert page.locator("#add-column optgroup").first.locator("option").all_text_contents() == ["seed"]
    page.press("#add", "Enter")
    assert texts(page, "#runs tbody tr:first-child .further") == ["2", "0.001"]

    choose(page, "[data-view=group]", "All but the seed")
    choose(page, "[data-view=across]", "seed")
    page.goto(page.url)  # as whoever is sent the address
    assert texts(page, "#runs tbody tr") == [
        "0.001 timbre 3 runs val_loss 2.1 ± 0.1 various",
        "0.0001 timbre 3 runs val_loss 1.1 ± 0.1 various",
    ]
    slow = next(trace for trace in traces(page, "#scatter") if trace["name"] == "optim.lr = 0.0001")
    assert (slow["x"], slow["y"]) == ([0, 1, 2], [1, 1.1, 1.2])
    check_looks(page, "groups")
    row = download(page)[0]
    assert (row["optim.lr"], row["runs"], row["metric"]) == ("0.001", "3", "val_loss")
    assert (float(row["headline mean"]), float(row["headline deviation"])) == pytest.approx((2.1, 0.1))
    page.press("#runs tbody button >> nth=0", "Enter")
    assert sorted(texts(page, "#runs tbody a")) == GRID[3:6]

    page.goto(f"{site.url}/?{urlencode({'filter': 'optim.lr = 0.5 kind = timbre', 'across': 'run'})}")
    assert [row["run"] for row in download(page)] == [f"'{HOSTILE}"]
    with page.expect_navigation():
        click_point(page, page.locator("#scatter .point"))
    assert page.inner_text("h1") == HOSTILE


def download(page):
    with page.expect_download() as started:
        page.press("#csv", "Enter")
    return list(csv.DictReader(started.value.path().read_text().splitlines()))


QUERIES = [
    ("optim.lr<=1e-3, seed != 1", "-val_loss"),
    ("kind = TIMBRE|sweep and status==finished", "headline"),
    ("'SRC=x on' é", "run"),
    ("run ~ seed-1|released", "-run"),
    ("updated >= 2020-01 step > 5", "optim.lr"),
    ("", "-optim.name"),
    ("", "-headline"),
    ('optim.name = "AdamW" progress >= 1', "kind"),
    ("optim.lr < fast", "run"),
    ("lr2 < 1", "run"),
    ("seed = 1 or seed = 2", "run"),
    ("seed >", "run"),
]


def test_the_list_and_the_command_filter_and_sort_alike(page, site, cli):
    page.goto(site.url)
    for terms, sort in QUERIES:
        page.evaluate("(view) => address.set(view)", {"filter": terms, "sort": sort})
        outcome = cli("runs", "list", site.catalogue.root, "--filter", terms, "--sort", sort, "--json")
        if outcome.code:
            assert outcome.is_refusal(page.inner_text("#filter-problem").partition(". ")[0])
            assert page.is_visible("#filter-problem")
        else:
            listed = [run["run_dir"].removeprefix(f"{site.catalogue.root}/") for run in outcome.json["runs"]]
            assert listed and page.locator("#runs tbody a").all_text_contents() == listed, terms


def test_many_curves_are_overlaid_smoothed_timed_and_zoomed(page, site, monkeypatch, tmp_path):
    monkeypatch.setenv("TIMBREWORKS_CACHE", str(tmp_path))  # so that each chart begins with a sample
    monkeypatch.setattr("timbreworks.runs.curves._WORTH_SAMPLING_BYTES", 100_000)
    page.goto(f"{site.url}/?filter=grid&sort=run")
    page.press("#tick-all", "Space")
    follow(page, "button:has-text('Compare')", "Enter")
    whole = {trace["name"]: trace for trace in traces(page, LOSS)}
    assert sorted(whole) == sorted(GRID) and len({trace["colour"] for trace in whole.values()}) == 9
    assert page.locator(f"{LOSS} canvas").evaluate(COLOURED_SHARE) > 0.1
    assert page.evaluate("() => dataOf('curve-lines').isSample") and page.is_hidden("#indexing")
    assert len(whole[GRID[0]]["x"]) < LONG_STEPS / 3 and SPIKE_STEP in whole[GRID[0]]["x"]

    page.press("#curve-options summary", "Enter")
    page.fill("[data-view=from]", "4300")
    page.fill("[data-view=to]", "4400")
    assert set(range(4300, 4401)) == set(traces(page, LOSS)[0]["x"])
    page.press("#unzoom", "Enter")
    choose(page, "[data-view=smooth]", "100 steps")
    choose(page, "[data-view=x]", "Wall time")
    page.keyboard.press("Escape")
    page.press("[data-view=log]", "Space")
    traces(page, LOSS)
    box = page.locator(f"{LOSS} canvas").bounding_box()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + 50)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] + 5, box["y"] + 50, steps=3)
    page.mouse.up()
    page.wait_for_selector("#unzoom")
    assert float(parse_qs(urlsplit(page.url).query)["from"][0]) == pytest.approx(5, abs=1)

    page.goto(page.url)
    smooth = next(trace for trace in traces(page, LOSS) if trace["name"] == GRID[4])
    assert smooth["x"][0] == pytest.approx(5, abs=1) and smooth["x"][-1] == pytest.approx(10, abs=0.1)
    assert smooth["y"] == pytest.approx(
        [2.1 + 3 * (1 - minutes / 10) ** 4 for minutes in smooth["x"]], abs=0.03
    )
    assert page.locator(LOSS).evaluate("(plot) => plot.layout.isLog")
    page.press("#compared th button:text-is('val_loss')", "Enter")
    assert texts(page, "#legend a") == GRID
    check_looks(page, "compare")


def test_a_users_model_shows_why_it_was_slow_and_why_it_died(page, site):
    page.goto(f"{site.url}/runs/{site.id_of('crashed')}")
    assert texts(page, "#problems p") == [f"Rank 1 on n2: ValueError: {HOSTILE}"]
    check_looks(page, "run")
    follow(page, "#tab-system", "Enter")
    assert page.inner_text("#findings").startswith("Rank 1 waits for data for 42% of a step")
    assert texts(page, "#ranks tbody tr")[1] == "1 n2 790 63 42 275 2.29 36 9"
    assert [set(trace["y"]) for trace in traces(page, "#data_wait_share")] == [{None, 2}, {None, 42}]
    check_looks(page, "system")

    follow(page, "#tab-timeline", "Enter")
    assert page.inner_text(".failure h2") == "Rank 1 on n2 failed first" and "mine.py" in page.inner_text(
        ".failure"
    )
    assert [texts(page, f".events tbody:nth-of-type({place}) .badge") for place in (1, 2, 3)] == [
        ["requeued", "started", "failed", "failed"],
        ["requeued", "started", "skipped", "killed"],
        ["started", "checkpoint", "preempted"],
    ]
    assert "5 times, from step 100 to 500." in page.inner_text(".events")
    check_looks(page, "timeline")

    follow(page, "#tab-log", "Enter")
    assert page.inner_text("#log").endswith(f"step {LOG_LINES - 1}") and HOSTILE not in page.inner_text(
        "#log"
    )
    page.type("[data-view=find]", "<IMG")
    page.wait_for_selector("#log mark")
    assert texts(page, "#log") == [f"warning: {HOSTILE}"] and "find=%3CIMG" in page.url
    check_looks(page, "log")


def test_a_sweep_shows_what_it_has_learnt(page, site):
    open_tab(page, site, "sweep", "search")
    best = traces(page, "#progress")[0]
    assert (best["x"], best["y"]) == ([1, 2, 4, 7, 9, 9], [0.2, 0.5, 0.5, 0.8, 0.8, 0.8])
    assert texts(page, "#held-out tbody tr") == ["The preset 0.3", "Trial 7 0.7"]
    assert "0.4 ± 0.1 (standard error). Its lead carries over." in texts(page, "#held-out p")[0]
    assert traces(page, "[id='against-optim.name']")[1]["x"] == ["sgd", "adam", "adam", "sgd", "sgd"]
    lanes = {
        name: lane
        for bars in traces(page, "#schedule")[:-1]
        for name, lane in zip(bars["customdata"], bars["y"], strict=True)
    }
    assert [lanes[f"Trial {number}"] for number in (1, 2, 3, 4)] == [0, 2.5, 1, 0]
    assert texts(page, "#causes th") == ["out of memory 2 trials", "error 1 trial"]
    page.press("#failed-3", "Enter")
    assert page.inner_text("#sample-set-error") == f"ValueError: {HOSTILE}"
    page.press("#hear-held-out", "Enter")
    hear(page, "best")
    assert texts(page, ".track .label") == ["preset", "best"]
    click_point(page, page.locator("#progress .point").nth(1))
    hear(page, "result")
    assert parse_qs(urlsplit(page.url).query)["set"] == ["Trial 2"]
    check_looks(page, "search")


def test_mistakes_and_data_are_heard(page, site):
    dataset = site.catalogue.root / "data"
    classes = json.loads((dataset / "dataset.json").read_text())["classes"]
    open_tab(page, site, "classifier", "confusion")
    assert HOSTILE in texts(page, ".matrix tbody th")
    page.press("#cell-validation-0-0", "Enter")
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    hear(page, f"{classes[1]}/00.wav · 90% sure")
    page.press(".track input >> nth=0", "ArrowRight")
    assert hear(page, f"{classes[1]}/00.wav · 90% sure") == pytest.approx(0.5, abs=0.01)
    pictures_load(page)
    check_looks(page, "confusion")

    follow(page, "#tab-data", "Enter")
    assert re.fullmatch(rf"{classes[0]} 10 \d+ s 8 1 1", texts(page, "#classes tbody tr")[0])
    follow(page, "nav >> text=Datasets", "Enter")
    check_looks(page, "datasets")
    follow(page, "tbody a:text-is('data')", "Enter")
    assert sum(traces(page, "#lengths")[0]["y"]) == 10 * len(classes)
    assert texts(page, ".prose tr") == [f"{HOSTILE} It is empty."]
    page.press(f"#classes button:text-is('{classes[2]}')", "Enter")
    hear(page, f"{classes[2]}/00.wav")
    check_looks(page, "dataset")


def test_translations_stand_by_source_and_target_under_their_pitch(page, site):
    open_tab(page, site, "translator", "translations")
    assert texts(page, ".track .label") == ["flute", "to drum", "to reed", "reed", "to drum", "to flute"]
    lefts = page.locator(".track").evaluate_all("(tracks) => tracks.map((track) => track.offsetLeft)")
    assert lefts[0] == lefts[3] < lefts[1] == lefts[4] < lefts[5] < lefts[2]
    page.press("[data-view=pitch]", "Space")
    assert page.locator(".track").nth(2).locator(".pitch").count() == 2
    page.wait_for_function("() => [...document.querySelectorAll('.pitch')].every((img) => img.naturalWidth)")
    page.press(".play >> nth=2", "Enter")
    hear(page, "to reed")
    check_looks(page, "translations")


def test_an_export_keeps_the_views(page, site, cli, tmp_path):
    cli("dashboard", site.catalogue.root, "--export", tmp_path)
    page.goto(f"{(tmp_path / 'index.html').as_uri()}?filter=grid&group=optim.lr")
    assert texts(page, "#runs [data-column=headline]") == [f"val_loss {n}.1 ± 0.1" for n in (1, 2, 3)]
    follow(page, "text=Compare timbre runs")
    page.press("#curve-options summary", "Enter")
    choose(page, "[data-view=x]", "Wall time")
    page.fill("[data-view=from]", "9")
    timed = next(trace for trace in traces(page, LOSS) if trace["name"] == GRID[0])
    assert (timed["x"][0], timed["x"][-1]) == pytest.approx((9, 10), abs=0.05) and "from=9" in page.url
    page.goto((tmp_path / f"run-{site.id_of('classifier')}.html").as_uri())
    follow(page, "#tab-confusion")
    page.press("#cell-validation-1-0", "Enter")
    hear(page, page.inner_text(".label >> nth=0"))
    page.goto((tmp_path / f"run-{site.id_of('crashed')}.log.html").as_uri() + "?find=step+2998")
    assert texts(page, "#log") == ["Training: step 2998"]
    pages = "".join(path.read_text() for path in tmp_path.glob("*.html"))
    targets = set(re.findall(r'href="([^"#]+)"', pages)) | set(re.findall(r'"(files/[^"]+)"', pages))
    assert any(name.endswith(".svg") and "icon" not in name for name in targets)
    assert [name for name in targets if not (tmp_path / name).is_file()] == []
