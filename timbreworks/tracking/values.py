"""A source's values as wandb's own types."""

import tempfile
from pathlib import Path
from typing import Any

import wandb

from timbreworks.runs.provenance import scrubbed
from timbreworks.tracking.sources import Drawing, Table, Values


def for_wandb(values: Values) -> dict[str, Any]:
    return {name: _converted(name, value) for name, value in values.items()}


def model_artifact(file: Path, run_id: str) -> wandb.Artifact:
    artifact = wandb.Artifact(f"model-{run_id}", type="model")
    # Read in place: wandb would keep two more copies, in folders that a cluster's node takes with it.
    artifact.add_file(str(file), policy="immutable", skip_cache=True)
    return artifact


def _converted(name: str, value: Any) -> Any:
    if isinstance(value, Drawing):
        # wandb copies the file when it is logged, so the next step's may take its place.
        picture = Path(tempfile.gettempdir(), f"{name}.png")
        value.draw(picture)
        return wandb.Image(str(picture))
    if isinstance(value, Path):
        return wandb.Audio(str(value)) if value.suffix == ".wav" else wandb.Image(str(value))
    if isinstance(value, Table):
        columns: list[Any] = list(dict.fromkeys(column for row in value.rows for column in row))
        cells = [[_converted(column, row.get(column)) for column in columns] for row in value.rows]
        return wandb.Table(columns, cells, allow_mixed_types=True)
    return scrubbed(value) if isinstance(value, str) else value
