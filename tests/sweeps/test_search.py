"""The search and the queue, on made-up scores."""

import math
import statistics
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cluster.ray.resources import ResourceRequest, Resources
from sweeps.search.sampler import Search, importance
from sweeps.specs.space import Space
from sweeps.tuning.queue import DriverConfig, TrialQueue
from tests.sweeping import finish, scored
from timbreworks.runs.trials import Trial, TrialStore, best_of, pareto_front

RULES = {
    "x": [{"uniform": [0.0, 1.0]}],
    "idle": [{"randint": [1, 4]}],
    "kind": [{"choice": ["a", ["b"]]}],
    "rate": [{"loguniform": [0.01, 1.0], "when": {"kind": ["a"]}}, {"choice": [7.0]}],
}
BASE = {"x": 0.1, "idle": 1, "kind": "a", "rate": None}


def searched(method, seed, count):
    search, trials = Search(Space(RULES, BASE), method, seed), []
    for number in range(1, count + 1):
        settings = search.ask(number)
        trials.append(scored(number, -abs(settings["x"] - 0.7), settings))
        search.tell(trials[-1])
    return trials


def order(folder, **changes):
    fields = {"run_dir": str(folder), "scratch": "", "dataset": "", "inputs": [], "request": {}, "seed": 0}
    fields |= {"rules": RULES, "base": BASE, "search": "optuna", "trials": 4, "retries": 1, "rungs": 2}
    return DriverConfig(**fields | {"reduction": 3, "deadline": None, "held_out": None} | changes)


@pytest.mark.parametrize("method", ["optuna", "random"])
def test_the_preset_comes_first_and_every_draw_keeps_to_its_rule(method):
    first, *others = (trial.settings for trial in searched(method, 0, 30))
    assert first == BASE and {found["idle"] for found in others} == {1, 2, 3}
    assert all(0.01 <= s["rate"] <= 1 if s["kind"] == "a" else s["rate"] == 7 for s in others)
    assert len({repr(found["kind"]) for found in others}) == 2


def test_optuna_closes_in_and_the_setting_that_counts_is_found():
    late = {m: statistics.median(t.score for t in searched(m, 1, 40)[25:]) for m in ("optuna", "random")}
    assert late["optuna"] > late["random"] / 2
    for method in late:
        shares = importance(Space(RULES, BASE), searched(method, 1, 40))
        assert next(iter(shares)) == "x" and sum(shares.values()) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("method", ["optuna", "random"])
def test_a_search_rebuilt_from_its_records_goes_on_as_if_unbroken(method):
    *before, last = searched(method, 2, 20)
    rebuilt = Search(Space(RULES, BASE), method, 2)
    for trial in before:
        rebuilt.tell(trial)
    assert rebuilt.ask(20) == last.settings


def test_trials_that_a_kill_cut_short_come_first_with_their_settings(tmp_path):
    queue = TrialQueue(order(tmp_path), concurrency=2)
    first, second, none = (queue.next_job() for _ in range(3))
    finish(queue, first)
    again = TrialQueue(order(tmp_path), concurrency=2)
    assert none is None and again.next_job() == second | {"attempts": 2}
    assert again.next_job()["trial"] == 3


def test_a_lost_trial_is_retried_and_then_recorded(tmp_path):
    queue = TrialQueue(order(tmp_path), concurrency=1)
    for _ in range(2):
        assert queue.next_job()["trial"] == 1
        queue.worker_died(1, "Its node was lost.")
    trial = TrialStore(tmp_path).read(1)
    assert (trial.status, trial.attempts, trial.error) == ("failed", 2, "Its node was lost.")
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
