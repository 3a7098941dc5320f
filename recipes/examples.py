"""Makes the manual's audio examples: `python -m recipes.examples TRANSLATOR_RUN`.

Each file holds the inputs and then the results, all with the default settings.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import soundfile

import timbreworks
from benchmarks.recordings import excerpt
from timbreworks.audio.clip import Clip
from timbreworks.audio.level import at_level_of
from timbreworks.audio.write import write_clip
from timbreworks.demo_audio import write_canon
from timbreworks.model_names import INSTRUMENTS

FOLDER = Path(__file__).parents[1] / "docs" / "audio"
_RATE, _LEVEL, _FADE_SAMPLES, _PAUSE_SAMPLES = 44100, 0.08, 2000, 20000
_TRANSFERS = {
    "transfer-melody": ("sax phrase", "allegro"),
    "transfer-chords": ("piano B", "trumpet"),
    "transfer-speech": ("man", "strings"),
}


def write_example(name: str, *parts: Clip) -> None:
    """At one level, so that none sounds better for being louder."""
    joined = []
    for part in parts:
        samples = at_level_of(Clip(part.samples, part.sample_rate).at_rate(_RATE), _LEVEL, _RATE)
        from_the_ends = np.minimum(np.arange(len(samples)), np.arange(len(samples))[::-1])
        joined += [samples * (from_the_ends / _FADE_SAMPLES).clip(max=1), np.zeros(_PAUSE_SAMPLES)]
    write_clip(FOLDER / f"{name}.mp3", Clip(np.concatenate(joined, dtype=np.float32), _RATE))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("translator", type=Path, help="the run that `translation_quality music` trains")
    translator = timbreworks.load(parser.parse_args().translator)
    singer, guitar, rain = excerpt("soprano"), excerpt("guitar B", 4), excerpt("rain B", 3)
    write_example("instruments", singer, *(timbreworks.load(name).resynth(singer) for name in INSTRUMENTS))
    write_example("instrument-chords", guitar, timbreworks.load("violin").resynth(guitar))
    for name, (content, style) in _TRANSFERS.items():
        pair = excerpt(content), excerpt(style)
        write_example(name, pair[0], excerpt(style, 3), timbreworks.transfer(*pair))
    write_example("texture", rain, timbreworks.texture(rain, seconds=7))
    saxophone = excerpt("sax phrase")
    write_example(
        "translator", saxophone, *(translator.translate(saxophone, to) for to in ("piano", "violin"))
    )
    with tempfile.TemporaryDirectory() as scratch:
        samples, rate = soundfile.read(write_canon(Path(scratch))["instruments"], dtype="float32")
    write_clip(FOLDER / "canon.mp3", Clip(samples, rate))


if __name__ == "__main__":
    main()
