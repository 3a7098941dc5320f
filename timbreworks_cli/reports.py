"""Each kind of evaluation as lines for people."""

from collections.abc import Callable
from typing import Any

from timbreworks.progress import cell
from timbreworks_cli.output import counted, table

Report = dict[str, Any]


def class_lines(report: Report) -> list[str]:
    rows = [[name, *figures.values()] for name, figures in report["per_class"].items()]
    return [
        "\n" + table(["class", "items", "precision", "recall", "f1"], rows),
        *_picture("Confusion matrix", report),
    ]


def _clips(report: Report) -> str:
    return f"{counted(report['items'], 'clip')} ({report['split']})"


def _classifier(report: Report) -> list[str]:
    return [
        f"Accuracy {report['accuracy']:.1%} on {_clips(report)}",
        *class_lines(report),
    ]


def _timbre(report: Report) -> list[str]:
    counts = ", ".join(f"{count} {name.replace('_', ' ')}" for name, count in report["notes"].items())
    return [
        f"Reconstruction error {report['reconstruction_error']:.3f} on {_clips(report)}",
        f"Pitch kept {_share(report['pitch_kept'])} of the notes in range: {counts}",
        *_picture("Spectrograms and chromagrams", report),
    ]


def _translator(report: Report) -> list[str]:
    similarity = report["embedding_similarity"]
    return [
        f"On {_clips(report)}:",
        f"Pitch correlation {report['ncc']:.2f} (NCC) and {report['dtw']:.2f} (DTW)",
        f"Heard as the target {_share(report['heard_as_target'])}, by a classifier that is right on "
        f"{_share(report['classifier_accuracy'])} of real clips",
        f"Embedding similarity across instruments {cell(similarity['same_pitch'])} at one pitch, "
        f"{cell(similarity['other_pitches'])} at others ({similarity['pairs']} pairs of notes)",
        "\n" + table(["domain", report["loss_name"]], report["domain_loss"].items()),
        "\n"
        + table(
            ["from", "to", "NCC", "DTW", "heard as target"],
            [list(row.values()) for row in report["directions"]],
        ),
        *_picture("Spectrograms and chromagrams", report),
        *(f"Matrices: {figure}" for figure in report["figures"]),
    ]


def _share(value: float | None) -> str:
    return "-" if value is None else f"{value:.1%}"


def metric_lines(report: Report) -> list[str]:
    """For a user's own task."""
    figures = [f"{name}: {value:.4g}" for name, value in report.items() if isinstance(value, float)]
    return [*figures, f"Clips: {report.get('items', '-')} ({report.get('split', 'all')})"]


def _picture(what: str, report: Report) -> list[str]:
    return [f"\n{what}: {report['picture']}"] if report["picture"] else []


LINES: dict[str, Callable[[Report], list[str]]] = {
    "classifier": _classifier,
    "timbre": _timbre,
    "translator": _translator,
}
