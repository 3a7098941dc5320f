"""Training runs on wandb, through the real client: offline, and online to a server on loopback."""

import json
import logging
import os
import shutil
import signal
import socket
import subprocess
import sys
from dataclasses import replace

import psutil
import pytest
from PIL import Image

from cluster import train
from lightning_modules.classifier.task import CLASSIFIER
from tests.processes import descendants, is_alive, wait_until
from tests.tracking import KEY, offline_runs, serving
from timbreworks.errors import InputError, Stopped, stopped_by
from timbreworks.files import write_json
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.logs import note
from timbreworks.runs.system import record_system
from timbreworks.tracking import mirroring
from timbreworks.tracking.config import WandbConfig
from timbreworks.tracking.mirroring import mirrored
from timbreworks.tracking.sources import CrossValidation, Source, Tail
from timbreworks.tracking.state import MirrorState
from timbreworks.tracking.upload import Destination, Mirror

OFFLINE, ONLINE = WandbConfig("offline", log_model=True), WandbConfig("online")
PNG = b"\x89PNG"


@pytest.fixture(autouse=True)
def no_account(monkeypatch, tmp_path):
    for name in [name for name in os.environ if name.startswith("WANDB_") or name == "NETRC"]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    monkeypatch.setattr(mirroring, "_SECONDS_AFTER_A_JOB", 200)  # a busy machine must not fail a test
    monkeypatch.setattr(mirroring, "_SECONDS_AFTER_A_SIGNAL", 200)


@pytest.fixture
def server(monkeypatch):
    with serving() as server:
        monkeypatch.setenv("WANDB_BASE_URL", server.url)
        monkeypatch.setenv("WANDB_API_KEY", KEY)
        yield server


@pytest.fixture
def run(trained_run, tmp_path):
    """A finished run with no picture to draw, which saves the child loading torch."""
    shutil.copytree(trained_run, tmp_path / "run", ignore=shutil.ignore_patterns("media", "checkpoints"))
    return RunFolder(tmp_path / "run")


def warnings_in(caplog):
    return [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]


def state_of(run):
    return json.loads((run.path / "wandb/state.json").read_text())


def holds_key(folder):
    return any(KEY.encode() in file.read_bytes() for file in folder.rglob("*") if not file.is_dir())


def senders():
    return [p for p in psutil.Process().children() if is_alive(p) and "tracking.process" in p.cmdline()[-1]]


def test_a_classifier_is_mirrored_as_it_trains(cli, dataset, tmp_path, monkeypatch):
    for name, value in {"API_KEY": KEY, "RUN_ID": "theirs", "MODE": "disabled"}.items():
        monkeypatch.setenv(f"WANDB_{name}", value)
    run = RunFolder(tmp_path / "é [1] #2")
    words = ["trainer.max_steps=12", "wandb.mode=offline", "wandb.project=010", "wandb.entity=team"]
    words += ["wandb.log_model=true"]
    outcome = cli("train", "classifier", "--data", dataset, "--run-dir", run.path, "--preset", "tiny", *words)
    assert outcome.code == 0 and "wandb sync" in outcome.err and "warning" not in outcome.err

    sent = offline_runs(run.path)[run.path.name]
    assert (sent.run["project"], sent.run["entity"], sent.run["job_type"]) == ("010", "team", "classifier")
    assert sent.run["run_id"] == state_of(run)["id"]
    assert sent.config["trainer"]["max_steps"] == 12 and "wandb" not in sent.config
    rows = list(run.metrics.rows())
    assert [(row["_step"], row["loss"]) for row in sent.history] == [(r["step"], r["loss"]) for r in rows]
    assert sent.summary["val_accuracy"] == rows[-1]["val_accuracy"]
    assert (sent.summary["status"], sent.exit_code) == ("finished", 0)
    assert sent.media("validation_confusion").startswith(PNG)
    cells = json.loads((run.media / "validation-confusion.json").read_text())["counts"]
    right = sum(count for true, predicted, count in cells if true == predicted)
    assert right / sum(cell[2] for cell in cells) == pytest.approx(rows[-1]["val_accuracy"])
    assert [entry["local_path"] for entry in sent.artifacts["model"]] == [str(run.model_file)]
    assert sent.console and run.log_file.read_text().startswith(sent.console)
    assert "Device: cpu" in sent.console and sent.system and "environment" not in sent.kinds
    assert not holds_key(run.path) and not senders()


def test_turning_it_on_for_a_finished_run_sends_its_audio(timbre_run, corpus, tmp_path):
    run = RunFolder(shutil.copytree(timbre_run, tmp_path / "run"))
    *earlier, last = sorted(run.media.glob("step-*"))
    for folder in earlier:
        shutil.rmtree(folder)
    settings = {"preset": "tiny", "trainer.max_steps": 240, "wandb.mode": "offline"}
    train("timbre", corpus / "reed", run.path, **settings)
    sent = offline_runs(run.path)["run"]
    assert not sent.artifacts and len(sent.history) == 240 and sent.media("spectrograms").startswith(PNG)
    for name in ("original", "reconstruction", "melody"):
        assert sent.media(f"audio/{name}") == (last / f"{name}.wav").read_bytes()


def test_a_resumed_run_stays_one_offline_run_with_each_step_once(run, caplog):
    rows, record = list(run.metrics.rows()), run.record()
    run.metrics.rewind(7)
    with pytest.raises(Stopped), mirrored(run, OFFLINE):
        run.update(status="stopped")
        raise stopped_by(signal.SIGTERM, "at step 7")
    before = offline_runs(run.path)["run"]
    assert len(before.history) == 7 and before.exit_code == 1 and not before.artifacts

    with mirrored(run, OFFLINE):
        wait_until(lambda: not before.files.exists())
        run.metrics.rewind(4)
        for row in rows[4:]:
            run.metrics.append(row)
        write_json(run.record_file, record)
    after = offline_runs(run.path)["run"]
    assert after.run["run_id"] == before.run["run_id"] and "model" in after.artifacts
    assert [row["_step"] for row in after.history] == [row["step"] for row in rows]

    with mirrored(run, OFFLINE):
        pass
    assert after.files.exists() and not warnings_in(caplog)  # with nothing new, it is left alone


def sent_online(run, config=ONLINE):
    """What the command does for a finished run. Gives the run's state."""
    with mirrored(run, config):
        pass
    return state_of(run)


def test_online_it_goes_on_from_what_the_server_has_and_outlives_a_deletion(run, server, caplog, monkeypatch):
    steps = [row["step"] for row in run.metrics.rows()]
    shutil.rmtree(run.system)
    record_system(run, 0, {"step": 9, "cpu_percent": 80, "memory_mb": 300})
    run_id = sent_online(run, replace(ONLINE, log_model=True))["id"]
    history = server.history[run_id]
    assert [row["_step"] for row in history] == steps and server.artifacts == [f"model-{run_id}"]

    note(run.log_file, "Later.")
    record_system(run, 1, {"step": 9, "cpu_percent": 70, "gpu_percent": 90, "gpu_memory_mb": 2})
    sent_online(run)
    lines = run.log_file.read_text().splitlines()
    assert [line.partition(" ")[2] for line in server.console[run_id]] == lines
    samples = [{key[7:]: row[key] for key in row if key[:7] == "system."} for row in server.system[run_id]]
    assert samples == [
        {"cpu": 80, "proc.memory.rssMB": 300},
        {"cpu/l:rank-1": 70, "gpu.1.gpu": 90, "gpu.1.memoryAllocatedBytes": 2e6},
    ]

    del history[5:]  # as if the job had been killed with the rest still on its way
    sent_online(run)
    assert list(server.history) == [run_id] and [row["_step"] for row in history] == steps
    assert [path.name for path in (run.path / "wandb").iterdir()] == ["state.json"]
    assert not warnings_in(caplog) and not holds_key(run.path) and len(server.artifacts) == 1

    server.deleted.add(run_id)
    del server.history[run_id]
    monkeypatch.setenv("WANDB_INIT_TIMEOUT", "3")  # for which wandb tries a 409 again
    wait_until(lambda: sent_online(run)["sent"])  # a busy machine may need longer for the new run
    new_id = state_of(run)["id"]
    assert [row["_step"] for row in server.history[new_id]] == steps and len(server.system[new_id]) == 2
    assert any(f"deleted on wandb ({run_id})" in warning for warning in warnings_in(caplog))


def test_refused_data_is_not_marked_as_sent_and_goes_with_the_next_command(run, server, caplog):
    run.media.mkdir()
    Image.new("L", (2, 2)).save(run.media / "picture.png")
    server.refuses = {"file_stream": 403}
    with mirrored(run, ONLINE):
        wait_until(lambda: warnings_in(caplog))  # while the job still runs
    assert not state_of(run)["sent"]
    server.refuses, server.files = {"/upload/media": 403}, []
    assert not sent_online(run)["sent"]
    first, second = warnings_in(caplog)
    assert "403 Forbidden" in first and "may write" in second

    server.refuses = {}
    assert sent_online(run)["sent"] and len(warnings_in(caplog)) == 2
    (history,) = server.history.values()
    assert len(history) == len(list(run.metrics.rows())) and history[-1]["picture"]["path"] in server.files


def test_members_become_new_runs_with_their_leader(run):
    source, to = CrossValidation(run), Destination(ONLINE, run.path, print)
    member = Source(RunFolder(shutil.copytree(run.path, run.path / "fold-1")))
    MirrorState("first").write(run.path / "wandb/state.json")
    sent = Mirror(member, "fold", to)._current_fingerprint()
    MirrorState("own", sent, "run-first").write(member.folder / "wandb/state.json")
    assert Mirror(member, "fold", to, Mirror(source, "run", to)).is_synced()
    MirrorState("second").write(run.path / "wandb/state.json")
    assert not Mirror(member, "fold", to, Mirror(source, "run", to)).is_synced()


def test_after_a_kill_logs_go_on_from_the_last_mark_that_the_server_has_passed(tmp_path):
    write_json(file := tmp_path / "state.json", {"format_version": 1, "id": "released", "sent": None})
    state = MirrorState.read(file)
    for step in range(10, 300, 10):
        state.mark(step, {"run.log": 7 * step})
    state.write(file)
    offsets = [MirrorState.read(file).rewind(step).get("run.log") for step in (0, 9, 50, 285, 290)]
    assert offsets == [None, None, 70, 1960, 2030] and MirrorState.read(file).id == "released"


def test_with_no_key_training_goes_on_after_one_warning(cli, dataset, tmp_path, server, monkeypatch):
    monkeypatch.delenv("WANDB_API_KEY")
    words = ["--preset", "tiny", "trainer.max_steps=2", "wandb.mode=online", "--json"]
    outcome = cli("train", "classifier", "--data", dataset, "--run-dir", tmp_path / "run", *words)
    assert outcome.json["status"] == "finished" and not server.history
    assert outcome.err.count("warning:") == 1 and "wandb login" in outcome.err


def test_a_network_that_hangs_and_comes_back_is_sent_everything(run, server, caplog, monkeypatch):
    monkeypatch.setenv("WANDB_INIT_TIMEOUT", "2")
    server.answers.clear()
    with mirrored(run, ONLINE):
        wait_until(lambda: warnings_in(caplog))
        server.answers.set()
    (history,), (warning,) = server.history.values(), warnings_in(caplog)
    assert len(history) == len(list(run.metrics.rows())) and "Check the network" in warning


@pytest.mark.parametrize("fault", ["refused key", "dead network", "crash"])
def test_a_fault_gives_one_warning_with_a_remedy(fault, run, server, caplog, monkeypatch):
    monkeypatch.setenv("WANDB_INIT_TIMEOUT", "0.3" if fault == "dead network" else "200")
    server.refuses = {"": 401} if fault == "refused key" else {}
    if fault == "crash":
        server.answers.clear()
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        if fault == "dead network":
            monkeypatch.setenv("WANDB_BASE_URL", f"http://me:{KEY}@127.0.0.1:{reserved.getsockname()[1]}")
        with mirrored(run, ONLINE):
            if fault == "crash":
                wait_until(senders)
                senders()[0].kill()
    (warning,) = warnings_in(caplog)
    assert {"refused key": "wandb login", "crash": "died"}.get(fault, "Check the network") in warning
    assert "the same command" in warning and KEY not in warning and not holds_key(run.path)


@pytest.mark.parametrize("ending", ["_SECONDS_AFTER_A_JOB", "_SECONDS_AFTER_A_SIGNAL"])
def test_the_wait_for_a_network_that_has_gone_is_bounded(ending, run, server, caplog, monkeypatch):
    monkeypatch.setattr(mirroring, ending, 0.25)
    caplog.set_level(logging.INFO, "timbreworks")
    error = KeyboardInterrupt if ending.endswith("SIGNAL") else MemoryError
    with pytest.raises(error), mirrored(run, ONLINE):
        wait_until(lambda: "On wandb: " in caplog.text)
        server.answers.clear()
        processes = [*senders(), *descendants(senders()[0])]
        raise error
    (warning,) = warnings_in(caplog)
    assert "after 0.25 s" in warning and len(processes) == 2
    wait_until(lambda: not any(map(is_alive, processes)))


_HOLDER = """
import sys, time
from timbreworks.tracking.mirroring import RunFolder, WandbConfig, mirrored
with mirrored(RunFolder(sys.argv[1]), WandbConfig("offline")):
    time.sleep(600)
"""


def test_a_killed_job_leaves_no_process_and_no_scratch(run, tmp_path):
    (scratch := tmp_path / "scratch").mkdir()
    command = [sys.executable, "-c", _HOLDER, run.path]
    with subprocess.Popen(command, env=os.environ | {"TMPDIR": str(scratch)}) as job:
        try:
            wait_until(lambda: any(run.path.glob("wandb/*/*.wandb")), job)
            processes = descendants(job)
        finally:
            job.kill()
    wait_until(lambda: not any(map(is_alive, processes)))
    assert len(processes) == 2 and not any(scratch.iterdir())


def test_folds_are_grouped_under_their_cross_validation(cli, corpus, tmp_path):
    files = [file for name in ("flute", "reed") for file in sorted((corpus / name).iterdir())[:4]]
    rows = [f"{file},{file.parent.name},{number % 2 + 1}" for number, file in enumerate(files)]
    (tmp_path / "folds.csv").write_text("\n".join(["path,label,fold", *rows]))
    words = ["--preset", "tiny", "trainer.max_steps=2", "data.validation_share=0", "wandb.mode=offline"]
    command = ["train", "classifier", "--data", tmp_path / "folds.csv", "--run-dir", tmp_path / "cv"]
    report = cli(*command, "--all-folds", *words, "--json").json
    runs = offline_runs(tmp_path / "cv")
    assert sorted(runs) == ["cv", "cv/fold-1", "cv/fold-2"]
    assert len({sent.run["run_group"] for sent in runs.values()}) == 1
    assert runs["cv"].summary["accuracy"] == report["accuracy"]
    table = json.loads(runs["cv"].media("folds"))
    assert [dict(zip(table["columns"], row, strict=True)) for row in table["data"]] == report["folds"]
    for name, sent in runs.items():
        assert sent.media("confusion") == (tmp_path / name / "media/confusion.png").read_bytes()
    assert runs["cv/fold-2"].config["data"]["test_fold"] == 2 and len(runs["cv/fold-2"].history) == 2


def test_when_off_nothing_of_wandb_is_loaded_or_started(dataset, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "wandb", None)
    monkeypatch.delattr(mirroring, "start_child")
    assert train("classifier", dataset, tmp_path, preset="tiny", trainer={"max_steps": 1})["step"] == 1
    assert not (tmp_path / "wandb").exists()


@pytest.mark.parametrize("off", ["off", "Off", False, "false"])
def test_off_survives_any_yaml_reader(off):
    assert CLASSIFIER.combine({"wandb.mode": "online"}, {"wandb.mode": off}).wandb.mode == "off"


@pytest.mark.parametrize(
    ("key", "value"), [("mode", True), ("project", "a/b"), ("project", ""), ("entity", "x" * 129)]
)
def test_a_setting_that_wandb_would_refuse_is_refused_first(key, value):
    with pytest.raises(InputError, match=f"wandb.{key}"):
        CLASSIFIER.combine({"wandb": {key: value}})


def test_a_stored_run_goes_on_sending_its_model(run):
    assert not CLASSIFIER.stored(run.config_file).wandb.log_model
    run.config_file.write_text(run.config_file.read_text().replace("  log_model: false\n", ""))
    assert run.continued("classifier", CLASSIFIER.resolve("tiny"), CLASSIFIER).wandb.log_model


def test_the_tail_waits_for_whole_lines_and_notices_a_rewind(tmp_path):
    tail = Tail(file := tmp_path / "metrics.jsonl")
    assert list(tail.new_rows()) == []
    for text, expected in [("1\n2", [1]), ("1\n22\n{\n3\n", [22, 3]), ("1\n4\n5\n6\n7\n", [1, 4, 5, 6, 7])]:
        file.write_text(text)
        assert list(tail.new_rows()) == expected
