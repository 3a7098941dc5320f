"""data prepare and data inspect."""

import sys
from typing import Annotated

import typer

from timbreworks_cli.arguments import Config, Json, PrintConfig, expect, positional, required, split_arguments
from timbreworks_cli.output import command, counted, table

_LAYOUTS = "esc50, esc10, nsynth, musicnet, audioset, webdataset, manifest, classes or flat"


def prepare(
    given: Annotated[list[str] | None, positional("FOLDER")] = None,
    output: Annotated[
        str | None, typer.Option("--output", "-o", metavar="DATASET", help="The folder or URL to write.")
    ] = None,
    layout: Annotated[
        str | None, typer.Option(metavar="NAME", help=f"Usually recognised: {_LAYOUTS}. Or package:Class.")
    ] = None,
    address: Annotated[
        str | None, typer.Option(metavar="RAY_ADDRESS", help="Spread the work over this Ray cluster's nodes.")
    ] = None,
    config: Config = None,
    print_config: PrintConfig = False,
    as_json: Json = False,
) -> None:
    """Turn a corpus, or a CSV manifest, into WebDataset shards with an index.

    Example: timbreworks data prepare ESC-50-master -o esc50
    """
    with command(as_json) as outcome:
        from datamodules.preparation import PREPARE, prepare_with
        from timbreworks.runs.provenance import without_secrets

        sources, settings = split_arguments(given, "layout")
        resolved = PREPARE.resolve(None, config, settings)
        if print_config:
            return outcome.show_config(resolved)
        expect(sources, "the corpus's folder", 1, 1)
        output = required(output, "-o DATASET")
        if address:
            from cluster.ray.preparation import prepare_on_ray

            found = prepare_on_ray(resolved, sources[0], output, layout, address)
        else:
            found = prepare_with(resolved, sources[0], output, layout)
        output = without_secrets(output)
        shown = {name: found[name] for name in ("layout", "items", "skipped", "classes", "fingerprint")}
        shown |= {"warnings": found.get("warnings", []), "ignored": found.get("ignored")}
        outcome.show(
            {"dataset": output, **shown, "shards": len(found["shards"])},
            f"{output}: {counted(found['items'], 'item')} in "
            f"{counted(len(found['classes']), 'class', 'classes')}, "
            f"{len(found['skipped'])} skipped (layout {found['layout']})",
        )


def inspect(
    dataset: Annotated[str, typer.Argument(metavar="DATASET", help="A prepared folder, or its fsspec URL.")],
    as_json: Json = False,
) -> None:
    """Show what a dataset holds, and check every shard. Exits 2 where one is damaged.

    Example: timbreworks data inspect esc50
    """
    with command(as_json) as outcome:
        from datamodules.storage.dataset import Dataset
        from datamodules.storage.inspection import inspect as inspect_dataset

        found = inspect_dataset(Dataset(dataset))
        headings = {"sample_rates": "rate", "splits": "split", "folds": "fold", "classes": "class"}
        outcome.show(
            found,
            f"{counted(found['items'], 'item')} from {counted(found['recordings'], 'recording')}, "
            f"{found['hours']:.3g} hours, {counted(found['shards'], 'shard')}, "
            f"{counted(len(found['skipped']), 'skipped file')} (layout {found['layout']})",
            *(
                "\n" + table([heading, "items"], found[key].items())
                for key, heading in headings.items()
                if found[key]
            ),
        )
        for damage in found["damaged"]:
            remedy = "Restore it, or prepare the dataset again."
            print(f"error: {damage['shard']} is damaged: it {damage['problem']}. {remedy}", file=sys.stderr)
            outcome.exit_code = 2
