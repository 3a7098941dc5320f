"""Damaged runs, the guard, the command and the export."""

import html
import io
import json
import os
import re
import shutil
import signal
import socket
import urllib.request
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile
from matplotlib.image import imread

from datamodules.storage.dataset import Dataset
from datamodules.storage.index import FORMAT_VERSION as DATASET_VERSION
from tests.processes import started, wait_until
from tests.showcase import write_lines
from tests.stored_runs import HOSTILE, amend, finished
from tests.sweeping import scored
from timbreworks.audio.clip import Clip
from timbreworks.audio.write import write_clip
from timbreworks.dashboard.series import thinned, wall_clock
from timbreworks.dashboard.server import TOKEN_VARIABLE, access_for
from timbreworks.dashboard.spectrograms import pitch_svg, spectrogram_png
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.status import Status
from timbreworks.runs.trials import TrialStore

TOKEN = "a-token-for-the-test"


def as_sweep(run):
    amend(run / "run.json", kind="sweep")
    (run / "config.yaml").write_text("{task: timbre, trials: 2, data: d, space: {lr: [{choice: [1]}]}}")
    for number in (1, 2):
        TrialStore(run).write(scored(number, 0.5, {"lr": HOSTILE}, training_seconds=1.0))
    return run


def spoil_records(run):
    rows = [
        {"time": "x"},
        {"time": 1e300, "rank": 0, "step": 1},
        {"time": 1, "rank": 0, "step": 2, "memory_mb": []},
    ]
    for name in ("events/n1.jsonl", "system/rank-0.jsonl"):
        write_lines(run / name, [row | {"event": "failure"} for row in rows] + [{"format_version": 2}])
    write_lines(run / "media/test-confusion.json", [{"classes": [], "counts": [[1, 1, 0]]}])


DAMAGE = {
    "newer": (lambda run: amend(run / "run.json", format_version=2), "Upgrade"),
    "torn": (lambda run: (run / "run.json").write_text('{"format_ver'), "not valid JSON"),
    "list": (lambda run: (run / "run.json").write_text("[]"), "no format_version"),
    "types": (lambda run: amend(run / "run.json", command=7, versions=[], kind=[1], error={}), "damaged"),
    "killed": (lambda run: amend(run / "run.json", status="running"), "Its process is gone"),
    "yaml": (lambda run: (run / "config.yaml").write_text("a: ["), "config.yaml is damaged"),
    "cut": (lambda run: (run / "config.yaml").write_text("seed: 0\n"), "half-written"),
    "bare": (lambda run: (run / "config.yaml").unlink(), "config.yaml is missing"),
    "lines": (
        lambda run: (run / "metrics.jsonl").write_bytes(b'\xff\n[1]\n{"step": 1, "a": NaN}\n'),
        "left out: 2",
    ),
    "trial": (lambda run: (as_sweep(run) / "trials/00002/trial.json").write_text("{"), "not valid JSON"),
    "shares": (lambda run: (as_sweep(run) / "importance.csv").write_text(""), "no header row"),
    "records": (spoil_records, "records"),
    os.fsdecode(b"latin-\xe9"): (lambda run: None, "latin-\\udce9"),
}


def test_a_damaged_run_shows_as_such_and_breaks_no_page(serve, cli, tmp_path):
    sound = finished(tmp_path / "runs" / "sound")
    for name, (harm, _) in DAMAGE.items():
        harm(shutil.copytree(sound.path, sound.path.with_name(name)))
    site = serve(tmp_path / "runs")
    badges = dict(
        re.findall(r'>([^<]+)</a>.*?class="badge (\w+)', site.get("/").text.partition("<tbody")[2], re.S)
    )
    assert [badges[name] for name in ("sound", "newer", "killed", "yaml")] == [
        "finished",
        "unreadable",
        "killed",
        "damaged",
    ]
    for name, (_, words) in DAMAGE.items():
        page, both = (
            site.get(f"/runs/{site.id_of(name)}"),
            f"?run={site.id_of(name)}&run={site.id_of('sound')}",
        )
        assert page.code == 200 and words in page.text and "<img src=x" not in page.text, name
        for tab in re.findall(r'id="tab-\w+" href="([^"]+)"', page.text):
            assert site.get(tab).code == 200, tab
        assert site.get(f"/curves{both}&metric=loss&x=time").code == 200
        assert site.get(f"/compare{both}").code == site.get(f"/tests/new{both}").code == 200, name
    assert cli("dashboard", tmp_path / "runs", "--export", tmp_path / "site", "--json").json["runs"] == len(
        badges
    )


def test_the_list_follows_the_files_and_spares_the_scheduler(serve, root, monkeypatch):
    monkeypatch.setattr("timbreworks.dashboard.catalogue._KEPT_SECONDS", 600)
    asked = []
    site = serve(
        root,
        statuses=lambda runs: asked.extend(runs) or [Status("queued", "Waiting for GPUs", "17")] * len(runs),
    )
    (root / "quiet/config.yaml").unlink()
    amend(root / "quiet/run.json", status="new")
    assert site.get("/").text.count('class="badge queued"') == 2
    (root / "quiet/job").mkdir()
    (root / "quiet/job/17.log").write_text("<the job's words>")
    page = site.get(f"/runs/{site.id_of('quiet')}").text
    assert "Waiting for GPUs" in page and "&lt;the job&#39;s words&gt;" in page
    (root / HOSTILE / "metrics.jsonl").write_text('{"step": 7, "val_loss": 0.1234}\n')
    assert "0.1234" in site.get("/").text and len(asked) == 2


def test_a_real_runs_page_has_its_metrics_settings_and_command(serve, trained_run):
    site = serve(trained_run)
    page = html.unescape(site.get(run := f"/runs/{site.id_of(trained_run.name)}").text)
    for tab, words in {"system": "Clips a second", "timeline": "badge checkpoint", "data": "flute"}.items():
        assert words in site.get(f"{run}/{tab}").text
    clip = re.findall(r'"audio":"([^"]+)"', site.get(f"{run}/confusion").text)[0]
    assert site.get(clip).body[:4] == b"RIFF" and site.get(f"{run}/search").code == 404
    for words in ("Chart of val_accuracy", "optim.lr", "timbreworks train classifier --data"):
        assert words in page
    assert not site.tests.folder.is_relative_to(trained_run)


def test_nothing_outside_a_run_folder_is_served_or_exported(serve, cli, root, tmp_path):
    secret, step = tmp_path / "secret.wav", root / "quiet/media/step-000000010"
    secret.write_text("key: hush")
    for link in (step / "link.wav", root / "quiet/run.log", root / HOSTILE / "config.yaml"):
        link.unlink(missing_ok=True)
        link.symlink_to(secret)
    site = serve(root)
    run = f"/runs/{site.id_of('quiet')}"
    part = site.get(f"{run}/files/media/{step.name}/original.wav", Range="bytes=0-3")
    assert (part.code, part.body) == (206, b"RIFF")
    for name in (
        "../../secret.wav",
        "..%2f..%2fsecret.wav",
        secret,
        f"media/{step.name}/link.wav",
        "run.json",
        "%00.wav",
    ):
        assert {
            site.get(f"{run}/{how}/{name}").code for how in ("files", "spectrograms", "pitch/result")
        } == {404}
    assert site.get("/static/..%2fapp.py").code == site.get("/runs/..").code == 404
    assert "hush" not in site.get(run).text + site.get(f"/runs/{site.id_of(HOSTILE)}").text
    assert cli("dashboard", root, "--export", tmp_path / "site").code == 0
    assert not any(b"key: hush" in path.read_bytes() for path in (tmp_path / "site").rglob("*.*"))


def test_a_datasets_clips_are_its_own_samples_and_nothing_outside_it(serve, dataset, tmp_path):
    copy = shutil.copytree(dataset, tmp_path / "runs/data")
    site, item = serve(copy.parent), (stored := Dataset(str(copy))).items[-1]
    (page,) = re.findall(r'href="(/datasets/[^"]+)"', site.get("/datasets").text)
    whole = site.get(clip := f"{page}/clips/{item.key}.wav").body
    np.testing.assert_array_equal(soundfile.read(io.BytesIO(whole), dtype="float32")[0], stored.samples(item))
    assert site.get(clip, Range="bytes=100-").body == whole[100:]
    (copy / item.shard).symlink_to((copy / item.shard).rename(tmp_path / "elsewhere.tar"))
    assert site.get(clip).code == site.get(f"{page}/clips/999.png").code == 400
    (copy / "index.jsonl").write_text("{")
    assert "index.jsonl is damaged" in site.get(page).text
    amend(copy / "dataset.json", format_version=DATASET_VERSION + 1)
    assert f"this release reads {DATASET_VERSION}. Upgrade" in site.get(page).text


def test_released_runs_open_on_every_tab(site):
    for kind in ("classifier", "timbre", "translator", "sweep"):
        run = site.id_of(f"released/{kind}")
        tabs = re.findall(r'id="tab-\w+" href="([^"]+)"', site.get(f"/runs/{run}").text)
        assert len(tabs) >= 4 and [tab for tab in tabs if 'role="alert"' in site.get(tab).text] == []
        assert "badge finished" in site.get(f"/runs/{run}/timeline").text.partition('class="events"')[2]
        (series,) = json.loads(site.get(f"/curves?run={run}&metric=loss&x=time").body)
        assert kind == "sweep" or (series["clock"][0] == [0, 1, 2] and series["clock"][1][2] > 0)


def test_a_long_list_is_answered_from_the_last_reading_and_then_catches_up(serve, root, monkeypatch):
    monkeypatch.setattr("timbreworks.dashboard.listing._READ_AT_EACH_VISIT", 1)
    monkeypatch.setattr("timbreworks.dashboard.listing._REST_FACTOR", 0)
    site = serve(root)
    site.get("/")
    (root / "quiet").rename(root / "renamed")
    assert "renamed" not in site.get("/").text
    wait_until(lambda: "renamed" in site.get("/").text)


def test_thinning_keeps_spikes_and_means():
    points = np.stack([np.arange(10_007), np.random.default_rng(0).uniform(1, 2, 10_007)])
    points[1, [7_001, 7_002, 10_005]] = 90, -90, 80
    found = thinned(points, 128)
    steps, values = found["points"]
    assert len(steps) <= 258 and {0, 7_001, 7_002, 10_005, 10_006} <= set(steps)
    assert values == pytest.approx(points[1, steps])
    assert np.mean(found["means"], 1) == pytest.approx(points.mean(1), rel=1e-3)


def test_a_step_that_was_taken_again_has_its_last_time(tmp_path):
    taken = [(100, 0), (110, 10), (120, 20), (500, 15), (510, 25)]
    write_lines(tmp_path / "system/rank-0.jsonl", [{"time": t, "rank": 0, "step": step} for t, step in taken])
    assert wall_clock(RunFolder(tmp_path)).tolist() == [[0, 10, 15, 25], [0, 10, 400, 410]]


def test_another_sites_name_or_origin_is_refused(serve, root):
    site = serve(root)
    assert site.get("/", Host="localhost:9000").code == site.get("/", Host="[::1]").code == 200  # by a tunnel
    for host in ("other.example", "127.0.0.1.other.example", "192.0.2.1", "[bad"):
        assert site.get("/", Host=host).code == 403
    assert site.get("/", Origin="http://other.example").code == 403
    for origin in ("http://other.example", "http://127.0.0.1:1", "null", None):
        assert site.post("/tests", {}, Origin=origin).code == 403


def test_a_token_guards_all_but_a_listeners_pages(serve, root, monkeypatch):
    monkeypatch.setenv(TOKEN_VARIABLE, TOKEN)
    site = serve(root)
    run = site.id_of("quiet")
    entered = site.get(site.server.url.removeprefix(site.url))
    cookie = entered.headers["Set-Cookie"]
    assert entered.headers["Location"] == "/" and "HttpOnly" in cookie
    for view, onward in (
        ("/compare?run=a&run=b&", "/compare?run=a&run=b"),
        ("//other.example?", "/other.example"),
    ):
        assert site.get(f"{view}token={TOKEN}").headers["Location"] == onward
    owner = {"Cookie": cookie.partition(";")[0]}
    outputs = re.findall(r'name="output" value="(\w+)"', site.get(f"/tests/new?run={run}", **owner).text)
    form = {"run": run, "study": "ratings", "output": outputs[0]}
    assert site.post("/tests", form).code == 401
    results = site.post("/tests", form, **owner).headers["Location"]
    (test,), _ = site.tests.read_all()

    assert site.get(f"/listen/{test.key}").code == site.get("/static/page.css").code == 200
    assert site.get(f"/listen/{test.id}").code == site.get(f"/listen/{test.key}/../../tests").code == 404
    audio = f"/runs/{run}/files/media/step-000000010/original.wav"
    for path in (
        "/",
        "/tests",
        results,
        f"{results}/answers.csv",
        f"/runs/{run}",
        audio,
        "/compare",
        "/datasets",
    ):
        assert site.get(path).code == site.get(f"{path}?token={test.key}").code == 401
        assert site.get(path, **owner).code == 200


def test_beyond_loopback_there_is_always_a_token_and_still_no_strange_name():
    assert access_for("127.0.0.1").token is access_for("localhost").token is access_for("::1").token is None
    access = access_for("0.0.0.0")  # only the rule: nothing listens

    def code(host, **query):
        scope = {"path": "/", "server": ("", 1)}
        request = SimpleNamespace(
            headers={"host": host}, method="GET", scope=scope, query_params=query, cookies={}
        )
        return getattr(access.refusal(request), "code", 200)

    assert len(access.token) >= 32 and access.token != access_for("0.0.0.0").token
    assert code("192.0.2.1:1") == code("127.0.0.1:1") == code("192.0.2.1:1", token="é") == 401
    assert code("192.0.2.1:1", token=access.token) == code(socket.gethostname(), token=access.token) == 200
    assert code("other.example", token=access.token) == 403


def test_the_command_serves_without_torch_and_ends_quietly(tmp_path):
    (tmp_path / "torch.py").write_text("raise ImportError('the dashboard needs no torch')")
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])
    }
    with started("dashboard", "--port", 0, "--json", cwd=tmp_path, env=environment) as job:
        url = json.loads(job.stdout.readline())["url"]
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as answer:
            assert url.startswith("http://127.0.0.1:") and b"timbreworks demo" in answer.read()
        job.send_signal(signal.SIGINT)
        assert (*job.communicate(timeout=60), job.returncode) == ("", "", 0)


def test_the_command_refuses_what_the_user_can_mend(cli, root, tmp_path, monkeypatch):
    assert cli("dashboard", tmp_path / "absent").is_refusal("absent", "not a folder")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert cli("dashboard", root, "--port", taken.getsockname()[1]).is_refusal("in use", "--port")
    assert cli("dashboard", root, "--port", 70_000).is_refusal("65535")
    assert cli("dashboard", root, "--export", tmp_path).is_refusal("other files")
    assert cli("dashboard", root, "--export", root / "quiet/site").is_refusal("inside a run folder")
    assert cli("dashboard", root / "quiet/media", "--export", tmp_path / "site").is_refusal("no runs")
    monkeypatch.setenv(TOKEN_VARIABLE, "short")
    assert cli("dashboard", root, "--port", 0).is_refusal(TOKEN_VARIABLE)


def test_an_export_holds_all_it_points_to_and_forgets_deleted_runs(cli, root, tmp_path):
    site = tmp_path / "site"
    cli("dashboard", root, "--export", site)
    pages = "".join(page.read_text() for page in site.glob("*.html"))
    targets = set(re.findall(r'(?:href=|src=|"audio":|"picture":)"([^"#]+)"', pages))
    assert "compare-1.html" in targets and [name for name in targets if not (site / name).is_file()] == []
    shutil.rmtree(root / "quiet")
    cli("dashboard", root, "--export", site)
    assert len(list(site.glob("files/*.wav"))) == 4
    assert not any("quiet-" in page.read_text() for page in site.glob("*.html"))


@pytest.mark.parametrize(("hertz", "height"), [(250, 0.268), (4000, 0.804)])
def test_a_tone_lies_at_its_tick_in_a_spectrogram_and_in_its_pitch_track(hertz, height, tmp_path):
    write_clip(tmp_path / "tone.wav", Clip(0.5 * np.sin(2 * np.pi * hertz * np.arange(16000) / 16000), 16000))
    (tmp_path / "tone.png").write_bytes(spectrogram_png(tmp_path / "tone.wav"))
    column = imread(tmp_path / "tone.png")[::-1, 300, :3].sum(1)
    assert np.flatnonzero(column == column.max()).mean() / len(column) == pytest.approx(height, abs=0.02)
    downs = re.findall(r"L[\d.]+ ([\d.]+)", pitch_svg(tmp_path / "tone.wav", "result").decode())
    assert 1 - np.median(np.array(downs, float)) / len(column) == pytest.approx(height, abs=0.003)
