"""The NSynth experiment of Mor and others (2018): is one pitch one latent, whatever the instrument?"""

from collections import defaultdict
from collections.abc import Iterable
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from timbreworks.audio.clip import Clip
from timbreworks.audio.pitch import FRAME_SECONDS, note_name, notes_in, pitch_track
from timbreworks.audio.stream import Stream
from timbreworks.generation.translation import Network, encoded, frame_embeddings
from timbreworks.plots import figure_file, printable

Embeddings = dict[str, dict[int, np.ndarray]]  # by instrument and MIDI pitch, of unit length
_PAIRS_SHOWN, _TICKS = 2, 8


def note_embeddings(model: Network, played: Iterable[tuple[Clip, str]]) -> Embeddings:
    """`played` are clips at the model's rate and level, each with its instrument."""
    sums: dict[str, dict[int, Any]] = defaultdict(lambda: defaultdict(float))
    scale = FRAME_SECONDS * model.config.sample_rate / model.config.frame_samples
    for clip, instrument in played:
        latents = frame_embeddings(encoded(model, clip.samples))
        for note in notes_in(pitch_track(Stream.of(clip))):
            frames = latents[int(note.frames.start * scale) : int(note.frames.stop * scale) + 1]
            sums[instrument][round(note.pitch)] += frames.sum(0)
    return {
        instrument: {pitch: notes[pitch] / (np.linalg.norm(notes[pitch]) or 1) for pitch in sorted(notes)}
        for instrument, notes in sums.items()
    }


def embedding_similarity(embeddings: Embeddings) -> dict[str, Any]:
    """Mean cosines between two instruments' latents: at the same pitch, and for scale at other pitches."""
    same: list[float] = []
    other: list[float] = []
    for first, second in combinations(embeddings.values(), 2):
        if shared := sorted(first.keys() & second.keys()):
            a, b = (np.array([of[pitch] for pitch in shared]) for of in (first, second))
            same += (a @ b.T).diagonal().tolist()
            other += (a @ b.T)[~np.eye(len(shared), dtype=bool)].tolist()
    means = (round(float(np.mean(values)), 4) if values else None for values in (same, other))
    return dict(zip(("same_pitch", "other_pitches"), means, strict=True)) | {"pairs": len(same)}


def embedding_matrices(embeddings: Embeddings) -> list[dict[str, Any]]:
    """Figure 3, for the instruments with the most pitches. Of a pair: each with itself, then the two."""
    names = sorted(embeddings, key=lambda name: -len(embeddings[name]))[: 2 * _PAIRS_SHOWN]
    matrices = []
    for number in range(0, len(names), 2):
        pair = names[number : number + 2]
        for rows, columns in [*zip(pair, pair, strict=True), *combinations(pair, 2)]:
            a, b = (np.array(list(embeddings[name].values()), float) for name in (rows, columns))
            pitches = {"row_pitches": list(embeddings[rows]), "column_pitches": list(embeddings[columns])}
            matrices.append(
                {"rows": rows, "columns": columns, **pitches, "cosines": (a @ b.T).round(3).tolist()}
            )
    return matrices


def draw_embeddings(path: Path, matrices: list[dict[str, Any]]) -> None:
    rows = -(-len(matrices) // 3)
    with figure_file(path, 12, 3.8 * rows) as figure:
        for number, matrix in enumerate(matrices, 1):
            axis = figure.add_subplot(rows, 3, number)
            image = axis.imshow(
                matrix["cosines"], origin="lower", aspect="auto", cmap="RdBu_r", vmin=-1, vmax=1
            )
            for side, kind in ((axis.yaxis, "row"), (axis.xaxis, "column")):
                names = list(map(note_name, matrix[f"{kind}_pitches"]))
                step = -(-len(names) // _TICKS)
                side.set_ticks(range(0, len(names), step), names[::step])
                side.set_label_text(printable(matrix[f"{kind}s"])[:40])
        figure.colorbar(image, ax=figure.axes, label="Cosine")
