"""The real recordings that benchmarks read, and their pairing. No recording is in both sets of pairs."""

import functools
import os
import sys
from pathlib import Path

from timbreworks.audio.clip import Clip
from timbreworks.audio.read import read_clip

DATA = Path(os.environ.get("TIMBREWORKS_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))

# Each excerpt's file, as a pattern whose first match is taken, and its start in seconds.
_EXCERPTS = {
    "woman": ("clips/speech-female.ogg", 1),
    "celesta": ("clips/celesta.ogg", 20),
    "robin": ("clips/robin.ogg", 0),
    "violin A": ("music/violin/*mov6.mp3", 10),
    "piano A": ("music/piano/satie*", 15),
    "saxophone": ("notes/saxophone/*_06*", 0),
    "dog A": ("esc10/001*/2-*", 0),
    "rain A": ("esc10/002*/2-*", 0),
    "baby A": ("esc10/004*/2-*", 0),
    "chainsaw A": ("esc10/008*/2-*", 0),
    "fire A": ("esc10/010*/2-*", 0),
    "clock A": ("esc10/005*/2-*", 0),
    "man": ("clips/speech-male.ogg", 1),
    "trumpet": ("clips/trumpet.ogg", 0),
    "jazz": ("clips/jazz.ogg", 10),
    "strings": ("clips/strings.ogg", 5),
    "violin B": ("music/violin/*mov3.opus", 20),
    "piano B": ("music/piano/bach*", 30),
    "dog B": ("esc10/001*/4-*", 0),
    "waves B": ("esc10/003*/4-*", 0),
    "baby B": ("esc10/004*/4-*", 0),
    "helicopter B": ("esc10/007*/4-*", 0),
    "rooster B": ("esc10/009*/4-*", 0),
    "fire B": ("esc10/010*/4-*", 0),
}

TUNING_PAIRS = [
    ("woman", "violin A"),
    ("woman", "rain A"),
    ("woman", "robin"),
    ("woman", "saxophone"),
    ("celesta", "woman"),
    ("celesta", "chainsaw A"),
    ("violin A", "piano A"),
    ("violin A", "baby A"),
    ("piano A", "woman"),
    ("piano A", "fire A"),
    ("piano A", "violin A"),
    ("dog A", "celesta"),
    ("baby A", "violin A"),
    ("clock A", "dog A"),
    ("chainsaw A", "piano A"),
    ("robin", "woman"),
]
HELD_OUT_PAIRS = [
    ("man", "trumpet"),
    ("man", "strings"),
    ("man", "waves B"),
    ("man", "rooster B"),
    ("trumpet", "man"),
    ("trumpet", "piano B"),
    ("jazz", "violin B"),
    ("jazz", "fire B"),
    ("strings", "baby B"),
    ("violin B", "trumpet"),
    ("piano B", "man"),
    ("piano B", "helicopter B"),
    ("dog B", "strings"),
    ("baby B", "jazz"),
    ("rooster B", "violin B"),
    ("waves B", "piano B"),
]


def recording(pattern: str) -> Path:
    found = sorted(DATA.glob(pattern))
    if not found:
        sys.exit(f"No {pattern} in {DATA}. Point TIMBREWORKS_TEST_DATA at the recordings.")
    return found[0]


@functools.cache
def excerpt(name: str, seconds: float = 5.0) -> Clip:
    pattern, start = _EXCERPTS[name]
    clip = read_clip(recording(pattern))
    first = round(start * clip.sample_rate)
    return Clip(
        clip.samples[first : first + round(seconds * clip.sample_rate)].copy(), clip.sample_rate, name
    )
