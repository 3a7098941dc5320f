"""The search and the queue, on made-up scores."""

import math
import shutil
import statistics
import time

import numpy as np
import optuna
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import check_grad

from cluster.ray.resources import ResourceRequest, Resources
from sweeps.results.carry_over import compared, held_out_warnings
from sweeps.results.importance import importance
from sweeps.search import bayesian, sampler
from sweeps.search.gaussian_process import Kernel, Observations
from sweeps.specs.space import Space
from sweeps.tuning.queue import TrialQueue
from sweeps.tuning.setup import DriverConfig
from tests.sweeping import finish, scored
from timbreworks.runs.trials import Trial, TrialStore, best_of, pareto_front

RULES = {
    "x": [{"uniform": [0.0, 1.0]}],
    "idle": [{"randint": [1, 4]}],
    "kind": [{"choice": ["a", ["b"]]}],
    "rate": [{"loguniform": [0.01, 1.0], "when": {"kind": ["a"]}}, {"choice": [7.0]}],
}
BASE = {"x": 0.1, "idle": 1, "kind": "a", "rate": None}


TUNES_OWN = {"class_path": "ray.tune.search.optuna:OptunaSearch", "init_args": {"seed": "1"}}
METHODS = {"gp": "gp", "optuna": "optuna", "random": "random", "Tune's": TUNES_OWN}
FRONT = {"style": 1, "content": 1}


def order(folder, **changes):
    fields = {"run_dir": str(folder), "scratch": "", "dataset": "", "inputs": [], "request": {}, "seed": 0}
    fields |= {
        "rules": RULES,
        "base": BASE,
        "search": "optuna",
        "scheduler": "asha",
        "objectives": {},
        "cases": 1,
    }
    fields |= {"trials": 4, "retries": 1, "reduction": 3, "deadline": None, "held_out": None}
    return DriverConfig(**fields | changes)


def near_the_peak(settings, case):
    return {"score": -abs(settings["x"] - 0.7)}


def searched(folder, score=near_the_peak, **changes):
    """One trial at a time, as a worker reports them: after each case, or at one rung."""
    setup = order(folder, **changes)
    queue = TrialQueue(setup, 1)
    while job := queue.next_job():
        trial = Trial(**job | {"cases": [None] * setup.cases})
        for case in trial.case_order(setup.cases):
            trial.cases[case] = score(trial.settings, case)
            made = [scores for scores in trial.cases if scores]
            trial.scores = {name: statistics.fmean(one[name] for one in made) for name in made[0]}
            trial.rung_scores.append(trial.scores["score"])
            trial.rung_objectives.append([trial.scores[name] for name in setup.objectives])
            if len(made) < setup.cases and queue.should_prune(trial.trial, vars(trial)):
                break
        queue.update(trial.trial, vars(trial) | {"status": "pruned" if None in trial.cases else "finished"})
    return list(TrialStore(folder).read_all().values())


@pytest.fixture(scope="module")
def searches(tmp_path_factory):
    folders = {name: tmp_path_factory.mktemp("search") for name in METHODS}
    return {name: searched(folders[name], search=METHODS[name], seed=1, trials=40) for name in METHODS}


@pytest.mark.parametrize("method", METHODS)
def test_the_preset_comes_first_and_every_draw_keeps_to_its_rule(searches, method):
    first, *others = (trial.settings for trial in searches[method])
    assert first == BASE and {found["idle"] for found in others} == {1, 2, 3} and len(others) == 39
    assert all(0.01 <= s["rate"] <= 1 if s["kind"] == "a" else s["rate"] == 7 for s in others)
    assert len({repr(found["kind"]) for found in others}) == 2


def test_each_search_closes_in_and_the_setting_that_counts_is_found(searches):
    late = {method: statistics.median(t.score for t in trials[25:]) for method, trials in searches.items()}
    assert all(late[method] > late["random"] / 2 for method in late.keys() - {"random"}), late
    for trials in (searches["optuna"], searches["random"]):
        shares = importance(Space(RULES, BASE), trials)
        assert next(iter(shares)) == "x" and sum(shares.values()) == pytest.approx(1, abs=0.01)


def test_importance_is_near_optunas_own():
    names, points = ["a", "b", "c"], np.random.default_rng(0).random((400, 3))
    trials = [scored(n, x @ [2, 1, 0], dict(zip(names, x, strict=True))) for n, x in enumerate(points)]
    study, ranges = optuna.create_study(direction="maximize"), optuna.distributions.FloatDistribution(0, 1)
    for trial in trials:
        known = {
            "params": trial.settings,
            "distributions": dict.fromkeys(names, ranges),
            "value": trial.score,
        }
        study.add_trial(optuna.trial.create_trial(**known))
    theirs = optuna.importance.PedAnovaImportanceEvaluator(target_quantile=0.25).evaluate(study)
    space = Space({name: [{"uniform": [0.0, 1.0]}] for name in names}, dict.fromkeys(names, 0.5))
    shares = {name: share / sum(theirs.values()) for name, share in theirs.items()}
    assert importance(space, trials) == pytest.approx(shares, abs=0.05)


@pytest.mark.parametrize("method", METHODS)
def test_a_search_rebuilt_from_its_records_goes_on_as_if_unbroken(method, tmp_path):
    changes = {"search": METHODS[method], "seed": 2, "trials": 14 if method != "Tune's" else 6}
    changes |= {"scheduler": "race", "cases": 3} if method == "gp" else {}
    *_, last = searched(tmp_path, **changes)
    shutil.rmtree(TrialStore(tmp_path).folder(last.trial))
    assert searched(tmp_path, **changes)[-1].settings == last.settings


@pytest.mark.parametrize("method", ["gp", "optuna"])
def test_a_long_search_forgets_all_but_the_best_and_the_latest(method, monkeypatch):
    monkeypatch.setattr(bayesian, "_MOST_SCORES", 10)
    model = bayesian.ScoreModel(space := Space(RULES, BASE), 1)
    search = model if method == "gp" else sampler.OptunaSearch(space, method, 0, (), {})
    for number in range(1, 451):
        search.tell(scored(number, float(number == 3), BASE))
    known = list(model._recent) if method == "gp" else [trial.trial for trial in search._known]
    assert {3, 450} <= set(known) and len(known) <= (12 if method == "gp" else 200)


def test_the_likelihoods_gradient_is_right():
    random = np.random.default_rng(0)
    seen = Observations(random.random((20, 3)), random.integers(4, size=20), random.random(20), 4)
    value, gradient = (
        lambda x, part=part: Kernel.of(x, 3).negative_log_likelihood(seen)[part] for part in (0, 1)
    )
    assert check_grad(value, gradient, 0.3 * random.standard_normal(10)) < 1e-4


def test_a_race_saves_cases_and_is_not_misled_by_the_first_pair(tmp_path):
    def score(settings, case):
        return {"score": case - abs(settings["x"] - (0.0 if case == 0 else 0.7))}

    race = searched(tmp_path / "race", score, search="gp", scheduler="race", cases=6, trials=30)
    asha = searched(tmp_path / "asha", score, cases=6, trials=30)
    assert abs(best_of(race).settings["x"] - 0.7) < 0.1 < abs(best_of(asha).settings["x"] - 0.7)
    assert sum(len(trial.rung_scores) for trial in race) < 0.7 * 6 * 30
    assert {trial.first_case for trial in race} == set(range(6))
    # The cases differ by up to 5, which must not show in the score of a trial that made only some.
    assert all(abs(trial.scores["score"] - race[0].score) < 1.5 for trial in race)


@pytest.mark.parametrize("method", ["gp", "optuna"])
def test_a_search_turns_away_from_settings_that_fail(method, tmp_path):
    queue = TrialQueue(order(tmp_path, search=method, trials=40), 1)
    while job := queue.next_job():
        if (x := job["settings"]["x"]) > 0.5:
            queue.update(job["trial"], {"status": "failed", "error": "No."})
        else:
            finish(queue, job, x)
    late = list(TrialStore(tmp_path).read_all().values())[20:]
    assert sum(trial.status == "failed" for trial in late) < 15 and best_of(late).score > 0.3


def test_a_search_of_choices_repeats_none_while_others_are_left(tmp_path):
    rules = {"x": [{"choice": [0.1, 0.4, 0.7]}], "idle": [{"choice": [1, 2, 3]}]}
    trials = searched(tmp_path, search="gp", rules=rules, trials=9)
    assert len({repr(trial.settings) for trial in trials}) == 9


def test_several_objectives_reach_both_ends_of_the_front(tmp_path):
    def score(settings, case):
        style, content = settings["x"], 1 - settings["x"] - 0.3 * (settings["idle"] - 1)
        return {"score": style * content, "style": style, "content": content}

    ends = {}
    for name, objectives in (("one", {}), ("several", FRONT)):
        trials = searched(tmp_path / name, score, cases=2, trials=50, objectives=objectives)
        assert sum(trial.status == "pruned" for trial in trials) > 5
        styles = [trial.scores["style"] for trial in pareto_front(trials[3:], FRONT)]
        ends[name] = max(styles) - min(styles)
    assert ends["several"] > 0.8 > ends["one"]


@pytest.mark.parametrize(
    ("best", "verdict", "said"),
    [
        ([0.6, 0.3, 0.45], True, ""),
        ([0.9, 0.1, 0.2], None, "may not carry over"),
        ([0.4, 0.2, 0.3], False, "does not carry over"),
    ],
)
def test_a_lead_must_stand_out_of_the_held_out_pairs_spread(best, verdict, said, tmp_path):
    outcome = compared([0.5, 0.2, 0.3], best)
    assert outcome["carries_over"] is verdict and outcome["gain"] == pytest.approx(
        (sum(best) - 1) / 3, abs=1e-4
    )
    lines = list(held_out_warnings(outcome | {"best": {"score": 0}, "preset": {"score": 0}}, tmp_path))
    assert [said in line for line in lines] == [True] * bool(said)


def test_a_paused_trial_leaves_its_place_to_another(tmp_path):
    queue = TrialQueue(order(tmp_path), concurrency=1)
    assert queue.next_job() and not queue.next_job() and queue.next_job(paused=1)


def test_trials_that_a_kill_cut_short_come_first_with_their_settings(tmp_path):
    queue = TrialQueue(order(tmp_path), concurrency=2)
    first, second, none = (queue.next_job() for _ in range(3))
    finish(queue, first)
    again = TrialQueue(order(tmp_path), concurrency=2)
    assert none is None and again.next_job() | {"started": 0} == second | {"attempts": 2, "started": 0}
    assert again.next_job()["trial"] == 3


def test_a_lost_trial_is_retried_and_then_recorded(tmp_path):
    queue = TrialQueue(order(tmp_path), concurrency=1)
    for has_other_nodes in (False, True, True):
        assert queue.next_job()["trial"] == 1
        queue.worker_died(1, "Its node was lost.", uses_a_retry=has_other_nodes)
    trial = TrialStore(tmp_path).read(1)
    assert (trial.status, trial.attempts, trial.error) == ("failed", 3, "Its node was lost.")
    assert queue.next_job()["trial"] == 2


def test_past_the_deadline_only_the_preset_and_the_held_out_pairs_run(tmp_path):
    queue = TrialQueue(order(tmp_path, deadline=time.time() - 1, held_out="abc"), concurrency=2)
    first = queue.next_job()
    assert queue.next_job() is None
    finish(queue, first)
    assert queue.next_job()["trial"] == 0
    queue.update(0, {"best": {"score": 1}})
    assert queue.next_job() is None and queue.is_idle
    assert TrialStore(tmp_path).read_held_out(1, "abc")["best"] == {"score": 1}
    assert (
        TrialStore(tmp_path).read_held_out(2, "abc") is TrialStore(tmp_path).read_held_out(1, "other") is None
    )


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 5)), min_size=1, max_size=12))
def test_the_front_holds_the_trials_that_none_beats(points):
    trials = [scored(number, a, a=a, b=b) for number, (a, b) in enumerate(points, 1)]
    trials.append(Trial(99, {}, "pruned", {"score": 9, "a": 9, "b": -9}))
    front = [(t.scores["a"], t.scores["b"]) for t in pareto_front(trials, {"a": 1, "b": -1})]
    unbeaten = {p for p in points if not any(q != p and q[0] >= p[0] and q[1] <= p[1] for q in points)}
    assert front == sorted(unbeaten, reverse=True)
    assert best_of(trials).trial == 1 + [a for a, _ in points].index(max(points)[0])


@pytest.mark.parametrize(
    ("demand", "nodes", "share", "at_once"),
    [
        (ResourceRequest(0.5, None, 1, 8), [(2, 0)], Resources(1, 0), 2),
        (ResourceRequest(2, None, 1, None), [(3, 0), (3, 0), (0, 0)], Resources(2, 0), 2),
        (ResourceRequest(1, None, 2, None), [(32, 8), (32, 0)], Resources(1, 1), 4),
        (ResourceRequest(0.5, 0.3, 1, None), [(8, 2)], Resources(0.5, 0.3), 6),
        (ResourceRequest(1, 0, 1, 3), [(8, 2)], Resources(1, 0), 3),
    ],
)
def test_trials_fit_their_nodes(demand, nodes, share, at_once):
    assert demand.allocate(nodes) == (share, at_once)
    assert share.gpus or at_once * share.threads <= math.fsum(cpus for cpus, _ in nodes)
