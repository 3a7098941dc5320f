"""From audio to notes, for chords as for melodies."""
