"""What the command tells Ray's driver and its workers, and what the driver answers."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from sweeps.specs.methods import Method
from timbreworks.files import write_json
from timbreworks.text_files import read_json

_PLACEMENT_FILE = "placement.json"


@dataclass(frozen=True)
class DriverConfig:
    """With plain values, the driver needs no torch."""

    run_dir: str
    scratch: str
    dataset: str
    inputs: list[str]  # the files that every node must see
    request: dict[str, Any]
    rules: dict[str, Any]
    base: dict[str, Any]  # its values for the searched keys
    search: Method
    scheduler: Method
    objectives: dict[str, int]  # with 1 where more is better. Empty where `score` alone counts
    cases: int  # the pairs of recordings, say, over which a trial's scores are averaged
    seed: int
    trials: int
    retries: int
    reduction: int
    deadline: float | None  # in seconds since the epoch
    held_out: str | None  # a fingerprint


@dataclass
class Placement:
    """How the driver has divided the nodes. Only it knows what a joined cluster has."""

    cpus: float  # of each process
    gpus: float
    concurrency: int
    has_room: bool = True  # whether a live node fits a trial

    def write(self, setup: DriverConfig) -> None:
        write_json(Path(setup.scratch, _PLACEMENT_FILE), asdict(self))

    @classmethod
    def read(cls, setup: DriverConfig) -> "Placement | None":
        file = Path(setup.scratch, _PLACEMENT_FILE)
        return cls(**read_json(file)) if file.exists() else None
