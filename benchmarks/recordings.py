"""The real recordings that benchmarks read, and their pairing. No recording is in both sets of pairs."""

import functools
import os
import sys
from pathlib import Path

import numpy as np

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
    "singer A": ("phrases/vocadito_10.flac", 0.5),
    "guitar A": ("phrases/guit_e_fifths.flac", 0),
    "orchestra": ("phrases/orchestra.flac", 0),
    "scherzo": ("music/piano/clara*", 40),
    "bourree": ("music/violin/*mov7.mp3", 20),
    "flute": ("notes/flute/*_0[67]*", 0),
    "cello": ("notes/cello/*_05*", 0),
    "organ": ("notes/organ/*_06*", 0),
    "harp": ("notes/harp/*_0[56]*", 0),
    "drums A": ("phrases/loop_compus.flac", 0),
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
    "rain B": ("esc10/002*/4-*", 0),
    "singer B": ("phrases/vocadito_1.flac", 0.5),
    "soprano": ("phrases/singing-female.flac", 0),
    "sax phrase": ("phrases/sax-phrase.flac", 0),
    "guitar B": ("phrases/guit_em9.flac", 0),
    "piano phrase": ("phrases/piano.flac", 0),
    "allegro": ("music/violin/*mov4.opus", 15),
    "tabla": ("phrases/loop_tabla.flac", 0),
}
_SCALES = ("flute", "cello", "organ", "harp")  # these take every match, one after another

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
    ("drums A", "violin A"),
    ("drums A", "dog A"),
    ("rain A", "celesta"),
    ("rain A", "fire A"),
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
    ("tabla", "trumpet"),
    ("tabla", "fire B"),
    ("rain B", "strings"),
    ("rain B", "waves B"),
]
TUNING_INSTRUMENT_PAIRS = [
    ("singer A", "violin A"),
    ("singer A", "scherzo"),
    ("singer A", "flute"),
    ("violin A", "piano A"),
    ("violin A", "singer A"),
    ("violin A", "guitar A"),
    ("flute", "cello"),
    ("piano A", "violin A"),
    ("piano A", "organ"),
    ("scherzo", "flute"),
    ("scherzo", "guitar A"),
    ("celesta", "bourree"),
    ("guitar A", "celesta"),
    ("orchestra", "harp"),
    ("bourree", "scherzo"),
    ("harp", "orchestra"),
]
HELD_OUT_INSTRUMENT_PAIRS = [
    ("singer B", "sax phrase"),
    ("singer B", "piano B"),
    ("soprano", "trumpet"),
    ("soprano", "guitar B"),
    ("sax phrase", "allegro"),
    ("sax phrase", "piano phrase"),
    ("trumpet", "soprano"),
    ("trumpet", "piano B"),
    ("allegro", "sax phrase"),
    ("violin B", "guitar B"),
    ("piano B", "trumpet"),
    ("piano B", "strings"),
    ("piano phrase", "violin B"),
    ("guitar B", "sax phrase"),
    ("guitar B", "piano B"),
    ("strings", "piano phrase"),
    ("jazz", "allegro"),
    ("jazz", "singer B"),
]
SOLO_MELODIES = ("singer A", "violin A", "flute", "singer B", "soprano", "sax phrase", "trumpet", "allegro")
INSTRUMENTS = {name for pair in TUNING_INSTRUMENT_PAIRS + HELD_OUT_INSTRUMENT_PAIRS for name in pair}
SPEECH = ("woman", "man")


def recording(pattern: str) -> Path:
    found = sorted(DATA.glob(pattern))
    if not found:
        sys.exit(f"No {pattern} in {DATA}. See docs/recordings.md.")
    return found[0]


@functools.cache
def excerpt(name: str, seconds: float = 5.0) -> Clip:
    pattern, start = _EXCERPTS[name]
    if name in _SCALES:
        notes = [read_clip(path) for path in sorted(DATA.glob(pattern))]
        rate, each = notes[0].sample_rate, round(seconds * notes[0].sample_rate / len(notes))
        release = np.linspace(each / (0.03 * rate), 0, each, dtype=np.float32).clip(max=1)
        return Clip(np.concatenate([note.at_rate(rate)[:each] * release for note in notes]), rate, name)
    clip = read_clip(recording(pattern))
    first = round(start * clip.sample_rate)
    return Clip(
        clip.samples[first : first + round(seconds * clip.sample_rate)].copy(), clip.sample_rate, name
    )
