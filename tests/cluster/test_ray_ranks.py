"""What a sweep is told when Ray Train's ranks fail."""

from ray.exceptions import ActorDiedError
from ray.train import WorkerGroupError

from cluster.training.ray_train import _cause
from timbreworks import TimbreworksError

LOST_TOUCH = RuntimeError("gloo: connection closed by peer")


def test_a_ranks_own_error_is_the_trials():
    for error in (TimbreworksError("Lower optim.lr."), ValueError("a fault")):
        assert _cause(WorkerGroupError("failed", {0: error, 1: LOST_TOUCH})) is error


def test_a_dead_rank_is_worth_another_try():
    cause = _cause(WorkerGroupError("failed", {0: LOST_TOUCH, 1: ActorDiedError()}))
    assert isinstance(cause, ChildProcessError)
