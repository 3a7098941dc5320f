import http.client
import shutil
import threading
from contextlib import closing
from dataclasses import dataclass
from urllib.parse import urlencode, urlsplit

import pytest
from playwright.sync_api import sync_playwright

from tests.showcase import write_showcase
from tests.stored_runs import HOSTILE, finished, snapshot
from timbreworks.dashboard.catalogue import Catalogue
from timbreworks.dashboard.listening.storage import ListeningTests
from timbreworks.dashboard.server import Server

# Audio is loaded, decoded and started, but stands still: on a busy machine a clip would end mid-test.
_HOLD_PLAYBACK = """{
    const play = HTMLMediaElement.prototype.play;
    HTMLMediaElement.prototype.play = function () {
        this.playbackRate = 0;
        return play.call(this);
    };
}"""


@dataclass
class Answer:
    code: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def text(self):
        return self.body.decode()


class Site:
    """A real server on loopback, and a client that sends each path exactly as given."""

    def __init__(self, root, **options):
        self.catalogue, self.tests = Catalogue(root, **options), ListeningTests.beside(root)
        self.server = Server(self.catalogue, self.tests, "127.0.0.1", 0)
        self.url = f"http://{urlsplit(self.server.url).netloc}"
        self.thread = threading.Thread(target=self.server.run)
        self.thread.start()

    def id_of(self, name):
        return next(entry.id for entry in self.catalogue.entries() if entry.name == name)

    def get(self, path, **headers):
        return self._ask("GET", path, None, headers)

    def post(self, path, form, **headers):
        return self._ask("POST", path, urlencode(form, doseq=True), {"Origin": self.url} | headers)

    def _ask(self, method, path, body, headers):
        with closing(http.client.HTTPConnection(urlsplit(self.url).netloc, timeout=60)) as connection:
            connection.request(method, path, body, {name: value for name, value in headers.items() if value})
            answer = connection.getresponse()
            return Answer(answer.status, answer.headers, answer.read())


@pytest.fixture
def serve():
    sites = []
    yield lambda root, **options: sites.append(Site(root, **options)) or sites[-1]
    for site in sites:
        site.server.stop()
    for site in sites:
        site.thread.join()


@pytest.fixture(scope="session")
def showcase(dataset, tmp_path_factory):
    return write_showcase(tmp_path_factory.mktemp("showcase"), dataset)


@pytest.fixture(scope="module")
def site(showcase):
    """It must leave the runs as they were."""
    before, site = snapshot(showcase), Site(showcase)
    yield site
    site.server.stop()
    site.thread.join()
    assert snapshot(showcase) == before


@pytest.fixture(scope="session")
def two_runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("two-runs")
    finished(folder / "quiet", 0.75, "reed", 0.01, **{"optim.lr": 0.01})
    finished(folder / HOSTILE, 0.25, "drum", **{"optim.lr": 0.02})
    return folder


@pytest.fixture
def root(two_runs, tmp_path):
    return shutil.copytree(two_runs, tmp_path / "runs")


@pytest.fixture(scope="module")
def tab():
    """With a list of its console errors, script errors, dialogs, and requests to anywhere else."""
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs chromium on PATH")
    with sync_playwright() as playwright:
        # No name resolves, so the browser itself can reach nothing but our server.
        flags = ["--disable-gpu", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        page, faults = playwright.chromium.launch(executable_path=chromium, args=flags).new_page(), []
        page.set_default_timeout(120_000)
        page.add_init_script(_HOLD_PLAYBACK)
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(error))
        page.on("dialog", lambda dialog: faults.append(dialog.message) or dialog.dismiss())
        local = ("http://127.0.0.1:", "file:", "data:", "blob:")
        page.on("request", lambda request: request.url.startswith(local) or faults.append(request.url))
        yield page, faults


@pytest.fixture
def page(tab, serve):
    """Fails its test at any fault. It leaves the site before `serve` stops that."""
    page, faults = tab
    faults.clear()
    page.set_viewport_size({"width": 1000, "height": 700})
    page.emulate_media(color_scheme="light")
    yield page
    page.goto("about:blank")
    assert faults == []
