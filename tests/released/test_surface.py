from pathlib import Path

from tests.released import surface

PINNED = set(Path(__file__).with_name("surface.txt").read_text().splitlines())


def test_nothing_public_is_taken_away():
    assert sorted(PINNED - set(surface.lines())) == []


def test_nothing_becomes_public_by_accident():
    """To keep a new name for good, add its line to surface.txt."""
    assert sorted(set(surface.lines()) - PINNED) == []
