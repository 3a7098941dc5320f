"""What the command tells Ray's driver, and the driver its workers."""

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from timbreworks.runs.folder import RunFolder
from timbreworks.settings import flatten

if TYPE_CHECKING:
    from sweeps.tasks.base import SweepTask

PLACEMENT_FILE = "placement.json"  # in the scratch folder: how the driver has divided the nodes


@dataclass(frozen=True)
class Order:
    """All plain values. The driver needs no more of the config, and so never loads torch."""

    run_dir: str
    scratch: str
    dataset: str
    inputs: list[str]  # the files that every node must see
    demand: dict[str, Any]
    rules: dict[str, Any]
    base: dict[str, Any]  # its values for the searched keys
    search: str
    seed: int
    trials: int
    retries: int
    rungs: int
    reduction: int
    deadline: float | None  # in seconds since the epoch
    held_out: str | None  # a fingerprint


def order_for(task: "SweepTask", run: RunFolder, dataset: str, deadline: float | None) -> Order:
    config, folder, base = task.config, run.path.absolute(), flatten(task.config.base)
    return Order(
        run_dir=str(folder),
        scratch=str(folder / ".ray"),
        dataset=dataset,
        inputs=task.input_files() + ([dataset] if dataset and "://" not in dataset else []),
        demand=asdict(task.demand()),
        rules=config.space,
        base={key: base[key] for key in config.space},
        search=config.search,
        seed=config.seed,
        trials=config.trials,
        retries=config.retries,
        rungs=len(config.rung_shares),
        reduction=config.asha.reduction,
        deadline=deadline,
        held_out=task.held_out_fingerprint(),
    )
