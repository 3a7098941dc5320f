import json
import logging
import os
from dataclasses import dataclass
from pathlib import Path

# Two test workers share two cores, and rounding depends on the thread count. Set before torch loads.
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["HF_HUB_OFFLINE"] = "1"
os.environ["KUBECONFIG"] = os.devnull  # `runs` looks for jobs in kubectl's current context
os.environ.pop("KUBERNETES_SERVICE_HOST", None)
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each of a hundred processes compiles our source anew

import hypothesis
import pytest
import torch

from cluster import train
from datamodules import prepare
from timbreworks.audio.synthetic import melody, random_melody, write_corpus
from timbreworks.audio.write import write_clip
from timbreworks_cli.main import main

NO_RECORDINGS = "needs real recordings"

hypothesis.settings.register_profile("quick", derandomize=True, deadline=None, max_examples=30, database=None)
hypothesis.settings.load_profile("quick")


def pytest_configure(config):
    """Other tests hold results to the bit on a CPU, and must find the same machine everywhere."""
    if "gpu" not in config.option.markexpr or "not gpu" in config.option.markexpr:
        os.environ["CUDA_VISIBLE_DEVICES"] = ""


def pytest_collection_modifyitems(items):
    """Slurm, Kubernetes, Ray, wandb and Chromium have races of their own. The summary names each rerun."""
    on_services = {
        "slurm",
        "kubernetes",
        "sweep",
        "nodes",
        "trainable",
        "ray_preparation",
        "mirroring",
        "tutorial",
    }
    for item in items:
        if item.path.stem.removeprefix("test_") in on_services or "page" in item.fixturenames:
            item.add_marker(pytest.mark.flaky(reruns=1))


def pytest_terminal_summary(terminalreporter):
    if count := sum(
        NO_RECORDINGS in str(test.longrepr) for test in terminalreporter.stats.get("skipped", [])
    ):
        terminalreporter.write_line(
            f"Tests skipped for want of real recordings: {count}. docs/recordings.md says how to get them.",
            yellow=True,
        )


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device and `-m gpu`: see `make gpu-rehearsal` and `make gpu-check`")


@pytest.fixture(autouse=True, scope="session")
def private_cache(tmp_path_factory):
    cache, base = tmp_path_factory.mktemp("cache"), tmp_path_factory.getbasetemp()
    os.environ["TIMBREWORKS_CACHE"] = str(cache)
    if "PYTEST_XDIST_WORKER" in os.environ:  # the workers compile each kernel once between them
        (base.parent / "numba").mkdir(exist_ok=True)
        (cache / "numba").symlink_to(base.parent / "numba")


@pytest.fixture(autouse=True)
def plain_logger():
    """A command takes the logger over, which would hide the next test's warnings from caplog."""
    log = logging.getLogger("timbreworks")
    log.handlers, log.propagate = [], True
    log.setLevel(logging.NOTSET)


@pytest.fixture(scope="session")
def recordings():
    folder = Path(os.environ.get("TIMBREWORKS_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"{NO_RECORDINGS}: set TIMBREWORKS_TEST_DATA to their folder")
    return folder.absolute()


@pytest.fixture(scope="session")
def recording(recordings):
    """Finds the first file that matches. Some recordings have no stable source, and may be absent."""

    def find(pattern):
        return min(recordings.glob(pattern), default=None) or pytest.skip(f"{NO_RECORDINGS}: {pattern}")

    return find


@pytest.fixture(scope="session")
def pair(tmp_path_factory):
    """Paths of a synthetic content of 2 s, and of a style."""
    folder = tmp_path_factory.mktemp("pair")
    write_clip(folder / "content.wav", melody("flute", [60, 67, 64, 72, 62], [1, 2, 1, 3, 1]))
    write_clip(folder / "style.wav", random_melody("reed", 5, seed=3))
    return folder / "content.wav", folder / "style.wav"


@pytest.fixture(scope="session")
def corpus(tmp_path_factory):
    return write_corpus(tmp_path_factory.mktemp("corpus"), clips_per_class=10)


@pytest.fixture(scope="session")
def dataset(corpus, tmp_path_factory):
    folder = tmp_path_factory.mktemp("dataset")
    prepare(corpus, folder, shard_mb=0.5)
    return folder


@pytest.fixture(scope="session")
def trained_run(dataset, tmp_path_factory):
    folder = tmp_path_factory.mktemp("trained")
    train("classifier", dataset, folder, preset="tiny")
    return folder


@pytest.fixture(scope="session")
def timbre_run(corpus, tmp_path_factory):
    folder = tmp_path_factory.mktemp("timbre")
    train("timbre", corpus / "reed", folder, preset="tiny", trainer={"max_steps": 240})
    return folder


@pytest.fixture(scope="session")
def translator_run(dataset, tmp_path_factory):
    folder = tmp_path_factory.mktemp("translator")
    train("translator", dataset, folder, preset="tiny", **{"data.domains": "flute,reed,drum"})
    return folder


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)

    def is_refusal(self, *words):
        assert self.code == 2, self.err
        assert "Traceback" not in self.err
        assert "Optimising" not in self.err and "Training" not in self.err, "the long work had begun"
        for word in words:
            assert str(word) in self.err
        return True


@pytest.fixture
def cli(capfd):
    """Runs the command line in this process, which saves importing torch each time."""

    def run(*arguments):
        capfd.readouterr()
        with pytest.raises(SystemExit) as exit:
            main([str(argument) for argument in arguments])
        return Outcome(exit.value.code or 0, *capfd.readouterr())

    return run
