"""The listening tests. Every answer here is made up."""

import csv
import io
import re

import numpy as np
import pytest
import soundfile

from tests.stored_runs import HOSTILE, amend, snapshot
from timbreworks.audio.clip import Clip
from timbreworks.audio.write import write_clip
from timbreworks.dashboard.listening.loudness import RATE, loudness_lufs
from timbreworks.dashboard.listening.questions import questions_for
from timbreworks.dashboard.listening.results import summary_of

LISTENER = "0123456789ab"


def create(site, study, names=("quiet", HOSTILE)):
    """With every output of the runs."""
    runs = [site.id_of(name) for name in names]
    offered = site.get("/tests/new?" + "&".join(f"run={run}" for run in runs)).text
    outputs = re.findall(r'name="output" value="(\w+)"', offered)
    answer = site.post("/tests", {"run": runs, "output": outputs, "study": study, "title": "Secret title"})
    return site.tests.find(answer.headers["Location"].rpartition("/")[2]) if answer.code == 303 else answer


def table(site, test, name):
    return list(csv.DictReader(io.StringIO(site.get(f"/tests/{test.id}/{name}.csv").text)))


def tone(hertz, seconds=2.0):
    return np.sin(2 * np.pi * hertz * np.arange(int(seconds * RATE)) / RATE)


def test_loudness_meets_the_standards_figure_and_ignores_pauses():
    assert loudness_lufs(tone(997)) == pytest.approx(-3.01, abs=0.01)
    assert loudness_lufs(np.append(tone(997, 10), 0.01 * tone(997, 10))) == pytest.approx(-3.01, abs=0.1)
    assert loudness_lufs(tone(5000)) > loudness_lufs(tone(997)) + 3 > loudness_lufs(tone(40)) + 6


def test_nothing_but_the_sound_tells_the_clips_of_a_line_up_apart(serve, root):
    click = 0.002 * tone(300, 2.5)
    click[RATE] = 0.9  # it cannot reach the usual loudness without clipping
    write_clip(root / "quiet/media/step-000000005/reconstruction.wav", Clip(click, RATE))
    before, site = snapshot(root / "quiet"), serve(root)
    test = create(site, "line-up")
    shown = site.get(f"/listen/{test.key}").text + site.get(f"/listen/{test.key}/{LISTENER}").text
    clips = [site.get(address) for address in re.findall(r'<audio[^>]* src="([^"]+)"', shown)]
    sounds = [soundfile.read(io.BytesIO(clip.body))[0] for clip in clips]

    assert len(clips) == 5 and snapshot(root / "quiet") == before
    for secret in ("onerror", "Step", "reconstruction", "Secret", test.id, test.seed, "/runs", "/tests"):
        assert secret not in shown
    assert len({str([pair for pair in clip.headers.items() if pair[0] != "date"]) for clip in clips}) == 1
    assert [loudness_lufs(sound) for sound in sounds] == pytest.approx([test.loudness_lufs] * 5, abs=0.01)
    assert test.loudness_lufs < -23 and 0.8 < max(np.abs(sound).max() for sound in sounds) < 1

    systems = [[clip.system for clip in questions_for(test, str(n))[0].clips] for n in range(500)]
    assert np.bincount([order.index("Original") for order in systems]).min() > 60
    assert site.post(f"/listen/{test.key}/{LISTENER}/1", {"original": 5}).code == 400
    place = [clip.system for clip in questions_for(test, LISTENER)[0].clips].index("Original")
    assert site.post(f"/listen/{test.key}/{LISTENER}/1", {"original": place}).code == 303
    assert [(row["is_original"], row["clips"]) for row in table(site, test, "answers")] == [("True", "5")]
    assert "1 of 1" in site.get(f"/tests/{test.id}").text


def test_ratings_are_kept_as_given_through_a_restart_and_reach_their_systems(serve, cli, root, tmp_path):
    site = serve(root)
    test = create(site, "ratings")
    questions, address = questions_for(test, LISTENER), f"/listen/{test.key}/{LISTENER}"
    assert any(questions_for(test, str(other)) != questions for other in range(5))
    scores = {
        "Original": 5,
        "quiet · Step 10": 4,
        "quiet · Step 5": 3,
        f"{HOSTILE} · Step 10": 2,
        f"{HOSTILE} · Step 5": 1,
    }
    for number, question in enumerate(questions, 1):
        site = serve(root) if number == 3 else site
        assert f"Question {number} of 5" in site.get(address).text
        assert site.post(f"{address}/{number}", {"quality": 6, "match": 1}).code == 400
        site.post(f"{address}/{number}", {"quality": scores[question.clips[0].system], "match": 3})
        site.post(f"{address}/{number}", {"quality": 1, "match": 1})
        assert len(table(site, test, "answers")) == number
    assert "Thank you" in site.get(address).text

    means = {
        row["system"]: float(row["mean"])
        for row in table(site, test, "summary")
        if row["question"] == "quality"
    }
    assert means == {re.sub("^=", "'=", system): score for system, score in scores.items()}
    amend(next(test.folder.glob("answers/*")), quality="five")
    results = site.get(f"/tests/{test.id}").text
    assert "is damaged" in results and "<img src=x" not in results and len(table(site, test, "answers")) == 4
    cli("dashboard", root, "--export", tmp_path / "site")
    assert test.key not in (tmp_path / f"site/test-{test.id}.html").read_text()
    amend(test.folder / "test.json", format_version=2)
    assert "Upgrade" in site.get("/tests").text and site.get(address).code == 404


def test_a_test_that_cannot_be_made_says_why_and_leaves_nothing(serve, root):
    site, step = serve(root), root / "quiet/media/step-000000010"
    assert "0 are ticked" in create(site, "ratings", ()).text
    write_clip(step / "melody.wav", Clip(0.1 * tone(440), RATE))
    assert "melody of quiet · Step 10 has no original" in create(site, "line-up").text
    write_clip(step / "melody.wav", Clip(0 * tone(440), RATE))
    assert "melody.wav is all silence" in create(site, "ratings").text
    assert not site.tests.folder.exists()


def test_intervals_match_the_tables():
    def rated(*ratings):
        answers = [
            {"system": "a", "listener": who, "quality": score, "match": None} for who, score in ratings
        ]
        (row,) = summary_of("ratings", answers)
        return row["mean"], row["low"], row["high"]

    # Student's t for three degrees of freedom is 3.182. A listener counts once, however many clips they rate.
    expected = pytest.approx((3, 3 - 3.182 * 0.8165 / 2, 3 + 3.182 * 0.8165 / 2), abs=1e-3)
    assert rated(*zip("abcd", (2, 3, 3, 4), strict=True), *[("d", 4)] * 9) == expected
    assert rated(*zip("aaaa", (2, 3, 3, 4), strict=True)) == expected
    assert rated(("a", 4)) == rated(("a", 4), ("b", 4)) == (4, None, None)

    picks = [
        {"system": system, "offered": ["Original", "a", "a", "b"]} for system in ["Original"] * 8 + ["a"] * 2
    ]
    original, other, _ = summary_of("line-up", picks)
    found = [original[name] for name in ("share", "low", "high", "chance")]
    assert found == pytest.approx([0.8, 0.4902, 0.9433, 0.25], abs=1e-4) and other["chance"] == 0.5
