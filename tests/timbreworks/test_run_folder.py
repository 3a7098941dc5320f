import json
import subprocess
import sys

import pytest

from lightning_modules.classifier.task import CLASSIFIER
from timbreworks.errors import InputError
from timbreworks.files import whole_file
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.provenance import without_secrets


def complete(run, data="data", kind="classifier", **settings):
    config = CLASSIFIER.resolve(overrides=settings)
    with run.claimed(kind, config), run.running(config, data):
        assert run.record()["status"] == "running"


@pytest.fixture
def run(tmp_path):
    folder = RunFolder(tmp_path / "run")
    complete(folder)
    return folder


def test_the_record_says_what_made_the_run(run):
    record = json.loads(run.record_file.read_text())
    assert (record["format_version"], record["kind"], record["status"]) == (1, "classifier", "finished")
    assert {"config_hash", "dataset_fingerprint", "command", "commit"} < record.keys()
    assert record["versions"]["torch"]
    assert CLASSIFIER.resolve(config_file=run.config_file) == CLASSIFIER.resolve()


def test_a_run_may_grow_and_move_but_not_change(run):
    complete(run, trainer={"max_steps": 5000, "devices": 2})
    with pytest.raises(InputError, match=r"trainer.max_steps: 5000 -> 4000\n  optim.lr: 0.003 -> 0.1"):
        complete(run, trainer={"max_steps": 4000}, optim={"lr": 0.1})
    with pytest.raises(InputError, match="other data"):
        complete(run, data="other", trainer={"max_steps": 5000})
    with pytest.raises(InputError, match="holds a classifier run"):
        complete(run, kind="sweep")
    assert run.record()["status"] == "finished"


def test_a_run_refused_before_it_began_binds_no_settings(tmp_path):
    run = RunFolder(tmp_path)
    with run.claimed("classifier", CLASSIFIER.resolve()):
        pass
    complete(run, seed=5)
    assert run.record()["status"] == "finished"


def test_a_failure_is_recorded(run):
    config = CLASSIFIER.resolve()
    with pytest.raises(ZeroDivisionError), run.claimed("classifier", config), run.running(config, "data"):
        raise ZeroDivisionError("oops")
    assert (run.record()["status"], run.record()["error"]) == ("failed", "ZeroDivisionError: oops")


def test_other_peoples_folders_and_newer_formats_are_refused(run, tmp_path):
    with pytest.raises(InputError, match="other files"):
        complete(RunFolder(tmp_path))
    run.update(format_version=2)
    with pytest.raises(InputError, match="Upgrade"):
        complete(run)


def test_the_lock_keeps_a_writer_out_and_dies_with_its_owner(run):
    script = (
        "import pathlib, sys; from timbreworks.runs.lock import sole_writer\n"
        "with sole_writer(pathlib.Path(sys.argv[1])): print(flush=True); input()"
    )
    with subprocess.Popen([sys.executable, "-c", script, run.path], stdin=-1, stdout=-1) as owner:
        owner.stdout.readline()
        with pytest.raises(InputError, match="locked"):
            complete(run)
        owner.kill()
    complete(run)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "file").write_text("old")
    with pytest.raises(KeyboardInterrupt), whole_file(tmp_path / "file") as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("file", "old")]


def test_rewinding_drops_later_steps_and_a_torn_line(run):
    for step, loss in ((1, float("nan")), (2, 0.5), (3, 0.4)):
        run.metrics.append({"step": step, "loss": loss})
    with run.metrics.path.open("a") as file:
        file.write('{"step": 4, "lo')
    run.metrics.rewind(2)
    assert run.metrics.path.read_text() == '{"step": 1, "loss": null}\n{"step": 2, "loss": 0.5}\n'


def test_a_recorded_url_has_no_secret():
    assert without_secrets("--data=https://me:p@ss@host/set?token=abc") == "--data=https://host/set"
