"""The NSynth experiment of Mor and others (2018): is one pitch one latent, whatever the instrument?"""

from collections import defaultdict
from collections.abc import Iterable
from itertools import combinations
from typing import Any

import numpy as np

from timbreworks.audio.clip import Clip
from timbreworks.audio.pitch import FRAME_SECONDS, notes_in, pitch_track
from timbreworks.audio.stream import Stream
from timbreworks.models.wavenet import TranslatorNetwork


def embedding_similarity(model: TranslatorNetwork, played: Iterable[tuple[Clip, str]]) -> dict[str, Any]:
    """Mean cosines between two instruments' latents: at the same pitch, and for scale at other pitches.

    `played` are clips at the model's rate and level, each with its instrument.
    """
    found: dict[str, dict[int, list[np.ndarray]]] = defaultdict(lambda: defaultdict(list))
    scale = FRAME_SECONDS * model.config.sample_rate / model.config.frame_samples
    for clip, instrument in played:
        latents = model.latents_of(clip.samples)
        for note in notes_in(pitch_track(Stream.of(clip))):
            frames = latents[int(note.frames.start * scale) : int(note.frames.stop * scale) + 1]
            found[instrument][round(note.pitch)].append(frames.sum(0))

    same: list[float] = []
    other: list[float] = []
    for first, second in combinations(found.values(), 2):
        if shared := sorted(first.keys() & second.keys()):
            a, b = (np.array([np.sum(of[pitch], axis=0) for pitch in shared]) for of in (first, second))
            cosines = a @ b.T / np.outer(np.linalg.norm(a, axis=1), np.linalg.norm(b, axis=1))
            same += cosines.diagonal().tolist()
            other += cosines[~np.eye(len(shared), dtype=bool)].tolist()
    means = (round(float(np.mean(values)), 4) if values else None for values in (same, other))
    return dict(zip(("same_pitch", "other_pitches"), means, strict=True)) | {"pairs": len(same)}
