"""A timbre model's reconstruction error, and the pitch test of Gabrielli and others (2018), section 5."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from datamodules.loading.chunks import evenly_spread, in_chunks, read_normalised
from datamodules.preparation import PrepareConfig
from datamodules.splits import Splits
from datamodules.storage.dataset import Dataset
from lightning_modules.evaluation import Request
from timbreworks.audio.clip import Clip
from timbreworks.audio.level import WORKING_RMS, at_rate_and_rms
from timbreworks.audio.pitch import notes_in, pitch_over, pitch_track
from timbreworks.audio.stft import magnitude
from timbreworks.audio.stream import Stream
from timbreworks.audio.synthetic import melody
from timbreworks.plots import draw_comparison
from timbreworks.progress import Progress
from timbreworks.trained.resynthesis import ResynthConfig, resynthesised
from timbreworks.trained.timbre import Timbre

# Of a dozen notes, none can be held out: each has pitches that no other has.
PREPARATION = PrepareConfig(validation_share=0, test_share=0)
MOST_CHUNKS = 256
_TUNES, _TUNE_NOTES = 5, 20
_USUAL_RANGE = (48.0, 84.0)


def evaluate_timbre(request: Request, config: Any, splits_of: Callable[[Dataset], Splits]) -> dict[str, Any]:
    """The run's own data gives its held-out audio, and the pitch test then plays synthetic notes in range.

    Other data is played whole for both.
    """
    timbre, picture = Timbre.load(request.run.path), request.picture("evaluation.png")
    rate, (low, high) = timbre.model.config.sample_rate, timbre.pitch_range or _USUAL_RANGE
    with request.dataset(config, PREPARATION) as (dataset, is_own):
        if is_own:
            split, items = request.held_out(splits_of(dataset))
        else:
            split, items = "all", evenly_spread(in_chunks(dataset.items), MOST_CHUNKS)
        clips = [Clip(read_normalised(dataset, item, rate), rate, item.source) for item in items]
    tunes = _tunes(low, high, rate) if is_own else []

    pairs = []
    with Progress("Evaluating", len(clips + tunes)) as progress:
        for clip in clips + tunes:
            pairs.append((clip, resynthesised(timbre.model, Stream.of(clip), ResynthConfig()).whole()))
            progress.advance()
    rebuilt, played = pairs[: len(clips)], pairs[len(clips) :] or pairs
    if picture:
        loudest = max(rebuilt, key=lambda pair: np.square(pair[0].samples).sum())
        panels = zip(("Input", "Result") * 2, (*loudest, *(played[0] if tunes else ())), strict=False)
        draw_comparison(picture, list(panels))
    return {
        "reconstruction_error": reconstruction_error(timbre, rebuilt),
        "items": len(clips),
        "split": split,
        **pitch_test(played, low, high),
        "pitch_range": timbre.pitch_range,
        "picture": picture and str(picture),
    }


def reconstruction_error(timbre: Timbre, pairs: Sequence[tuple[Clip, Clip]]) -> float:
    """The norm of the difference in magnitudes, over that of the input's: 0 for a copy, and 1 for silence."""
    missed = whole = 0.0
    for pair in pairs:
        wanted, made = (magnitude(timbre.model.stft(torch.from_numpy(clip.samples))) for clip in pair)
        missed, whole = missed + float((made - wanted).square().sum()), whole + float(wanted.square().sum())
    return round((missed / whole) ** 0.5, 4)


def pitch_test(pairs: Sequence[tuple[Clip, Clip]], low: float, high: float) -> dict[str, Any]:
    """Each of the inputs' notes is kept (within 50 cents, or an octave from that), wrong or unpitched."""
    counts = Counter(dict.fromkeys(("kept", "wrong", "unpitched", "out_of_range"), 0))
    tracks = []
    with Progress("Following the pitch", len(pairs)) as progress:
        for pair in pairs:
            tracks.append([pitch_track(Stream.of(clip)) for clip in pair])
            progress.advance()
    for wanted, made in tracks:
        for note in notes_in(wanted):
            if not low - 0.5 <= note.pitch <= high + 0.5:
                counts["out_of_range"] += 1
            elif (pitch := pitch_over(made, note)) is None:
                counts["unpitched"] += 1
            else:
                is_kept = any(abs(pitch - note.pitch - shift) <= 0.5 for shift in (-12, 0, 12))
                counts["kept" if is_kept else "wrong"] += 1
    tested = counts.total() - counts["out_of_range"]
    return {"pitch_kept": round(counts["kept"] / tested, 4) if tested else None, "notes": dict(counts)}


def _tunes(low: float, high: float, rate: int) -> list[Clip]:
    random, tunes = np.random.default_rng(0), []
    for number in range(_TUNES):
        pitches = random.integers(round(low), round(high) + 1, _TUNE_NOTES).tolist()
        tune = melody(("reed", "flute")[number % 2], pitches, [2] * _TUNE_NOTES, number)
        tunes.append(Clip(at_rate_and_rms(tune, rate, WORKING_RMS), rate, "synthetic notes"))
    return tunes
