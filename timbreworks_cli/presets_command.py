"""presets."""

from timbreworks_cli.arguments import Json
from timbreworks_cli.output import command, table


def presets(as_json: Json = False) -> None:
    """List the presets of each command, and the studies.

    Example: timbreworks presets
    """
    with command(as_json) as outcome:
        from lightning_modules.tasks import TASKS
        from sweeps.studies import STUDIES
        from timbreworks.optimisation.config import TEXTURE, TRANSFER
        from timbreworks.text_files import read_text

        files = {"transfer": TRANSFER.presets, "texture": TEXTURE.presets}
        files |= {kind: task.schema.presets for kind, task in TASKS.items()}
        files["sweep --study"] = STUDIES
        # A preset's first line is a comment that says what it is.
        found = {
            job: {name: read_text(file).splitlines()[0].removeprefix("# ") for name, file in named.items()}
            for job, named in files.items()
        }
        rows = [
            [job, name, summary] for job, summaries in found.items() for name, summary in summaries.items()
        ]
        outcome.show(found, table(["job", "preset", "what it is"], rows))
