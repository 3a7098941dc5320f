"""What each release stored still opens, whole, and goes on. The samples are never changed."""

import json
import shutil
from pathlib import Path

import cluster
import pytest
import sweeps
from cluster.jobs.endings import last_endings
from cluster.jobs.record import job_of
from tests.released.make_samples import LISTENER, STEPS, behaviour
from tests.sweeping import table
from timbreworks.dashboard.listening.questions import answer_from, questions_for
from timbreworks.dashboard.listening.results import summary_of
from timbreworks.dashboard.listening.storage import ListeningTests
from timbreworks.runs.folder import RunFolder

KINDS = ("classifier", "timbre", "translator")


@pytest.fixture(params=sorted(Path(__file__).parent.glob("samples-*")), ids=lambda path: path.name)
def samples(request, tmp_path):
    return Path(shutil.copytree(request.param, tmp_path / "moved"))


def test_a_dataset_is_whole_and_its_corpus_needs_no_new_one(cli, samples):
    report = cli("data", "inspect", samples / "dataset", "--json").json
    assert (report["items"], report["damaged"]) == (4, [])
    words = ("validation_share=0", "test_share=0")
    assert (
        "already prepared"
        in cli("data", "prepare", samples / "corpus", "-o", samples / "dataset", *words).err
    )


@pytest.mark.parametrize("kind", KINDS)
def test_a_model_sounds_as_it_did_and_its_run_resumes(samples, kind):
    run, expected = (
        RunFolder(samples / "runs" / kind),
        json.loads((samples / "expected.json").read_text())[kind],
    )
    assert behaviour(run.model_file) == pytest.approx(expected["behaviour"], rel=1e-3)
    before = list(run.metrics.rows())
    report = cluster.train(
        kind, samples / "dataset", run.path, config=run.config_file, trainer={"max_steps": STEPS + 2}
    )
    assert report["loss"] == pytest.approx(expected["loss_two_steps_on"], rel=1e-3)
    assert list(run.metrics.rows())[:STEPS] == before  # with their timings, so they were not taken again


def test_a_sweep_keeps_its_trials_and_is_extended(samples):
    before = table(samples / "runs/sweep")
    assert sweeps.sweep(samples / "sweep.yaml", samples / "runs/sweep", trials=3)["trials"] == 3
    assert [row["score"] for row in table(samples / "runs/sweep")[:2]] == [row["score"] for row in before]


def test_ratings_are_summed_up_and_their_listener_meets_the_same_questions(samples):
    tests, problems = ListeningTests(samples / "runs/listening-tests").read_all()
    assert (len(tests), problems) == (2, [])
    for test in tests:
        (stored,), _ = test.answers()
        again = answer_from(
            test, questions_for(test, LISTENER)[0], {"quality": "4", "match": "2", "original": "0"}
        )
        assert again.items() <= stored.items() and test.has_answer(LISTENER, 1)
        assert stored["system"] in [row["system"] for row in summary_of(test.study, [stored])]


def test_a_jobs_record_is_read(samples):
    run = RunFolder(samples / "runs/classifier")
    assert (job_of(run).label, [ending.exit_code for ending in last_endings(run)]) == ("Slurm job 7", [0])


def test_the_dashboard_shows_every_run(cli, samples):
    shutil.rmtree(samples / "runs/classifier/job")
    listed = cli("runs", "list", samples, "--json").json["runs"]
    assert [(run["status"], run["problem"]) for run in listed] == [("finished", None)] * 4
    assert cli("dashboard", samples / "runs", "--export", samples / "site", "--json").json["runs"] == 4
