"""The instrument classes of AudioSet's ontology, and which is a kind of which."""

from collections.abc import Iterable

_KINDS = {
    "Musical instrument": (
        "Plucked string instrument; Keyboard (musical); Percussion; Orchestra; Brass instrument; "
        "Bowed string instrument; Wind instrument, woodwind instrument; Harp; Bell; Harmonica; Accordion; "
        "Bagpipes; Didgeridoo; Shofar; Theremin; Singing bowl; Scratching (performance technique)"
    ),
    "Plucked string instrument": "Guitar; Banjo; Sitar; Mandolin; Zither; Ukulele",
    "Guitar": "Electric guitar; Bass guitar; Acoustic guitar; Steel guitar, slide guitar",
    "Keyboard (musical)": "Piano; Organ; Synthesizer; Harpsichord",
    "Piano": "Electric piano",
    "Organ": "Electronic organ; Hammond organ",
    "Synthesizer": "Sampler",
    "Percussion": (
        "Drum kit; Drum; Cymbal; Wood block; Tambourine; Rattle (instrument); Gong; Tubular bells; "
        "Mallet percussion"
    ),
    "Drum kit": "Drum machine",
    "Drum": "Snare drum; Bass drum; Timpani; Tabla",
    "Cymbal": "Hi-hat",
    "Rattle (instrument)": "Maraca",
    "Mallet percussion": "Marimba, xylophone; Glockenspiel; Vibraphone; Steelpan",
    "Brass instrument": "French horn; Trumpet; Trombone",
    "Bowed string instrument": "String section; Violin, fiddle; Cello; Double bass",
    "Wind instrument, woodwind instrument": "Flute; Saxophone; Clarinet",
    "Bell": "Church bell; Jingle bell; Bicycle bell; Tuning fork; Chime",
    "Chime": "Wind chime",
}
_PARENTS = {kind: parent for parent, kinds in _KINDS.items() for kind in kinds.split("; ")}
# Ways of playing stand beside an instrument's own label, and count as the instrument.
_TECHNIQUES = {
    "Strum": "Guitar",
    "Tapping (guitar technique)": "Guitar",
    "Rimshot": "Snare drum",
    "Drum roll": "Snare drum",
    "Pizzicato": "Bowed string instrument",
    "Change ringing (campanology)": "Bell",
}


def most_specific(labels: Iterable[str]) -> list[str]:
    """The instruments among the labels, without those that another label narrows down."""
    instruments = {_TECHNIQUES.get(label, label) for label in labels} & _PARENTS.keys()
    for name in list(instruments):
        while name in _PARENTS:
            name = _PARENTS[name]
            instruments.discard(name)
    return sorted(instruments)
