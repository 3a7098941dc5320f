"""What a worker makes of a trial, and how it is scored."""

import numpy as np
import pytest

import timbreworks
from sweeps.resolve import resolve_spec
from sweeps.search.objectives import LeadOverMixing, balance
from sweeps.studies import STUDIES, resolve_study
from tests.sweeping import table, without_ray, write_spec
from timbreworks.audio.clip import Clip
from timbreworks.audio.level import at_rate_and_rms
from timbreworks.audio.read import read_clip
from timbreworks.audio.synthetic import random_melody
from timbreworks.audio.write import write_clip
from timbreworks.metrics.scores import Scorer
from timbreworks.metrics.texture_scores import TextureScorer
from timbreworks.optimisation.spectrogram import engine


def excerpt(path, seconds=3):
    return Clip(at_rate_and_rms(read_clip(path), 16000, 0.1)[: seconds * 16000], 16000)


@pytest.mark.parametrize(
    "names", [("speech-male", "trumpet"), ("trumpet", "robin"), ("jazz", "speech-female")]
)
def test_the_objective_rewards_neither_input_nor_any_mix_of_them(recordings, names):
    content, style = (excerpt(recordings / f"clips/{name}.ogg") for name in names)
    scorer = Scorer(content, [style], version=1)
    lead, looped = LeadOverMixing(content, style, scorer), np.resize(style.samples, len(content.samples))
    mixes = [Clip(content.samples + np.float32(gain) * looped, 16000) for gain in (0.03, 0.2, 0.7, 1, 3, 20)]
    assert max(lead(scorer(clip)) for clip in (content, style, *mixes)) < 0.01
    made = timbreworks.transfer(content, style, preset="tiny", start="matched")
    assert lead(scorer(Clip(made.samples, made.sample_rate))) > 0.1


def test_results_that_move_away_from_the_style_are_still_told_apart():
    assert balance(-0.3, 0.9) < balance(-0.1, 0.9) < balance(0, 1) == 0 < balance(0.1, 0.1)


def test_a_texture_gains_nothing_by_copying_its_source_or_by_being_noise(recordings):
    source = excerpt(recordings / "clips/speech-male.ogg", 5)
    noise = np.random.default_rng(0).standard_normal(48000, np.float32)
    made = timbreworks.texture(source, seconds=3, preset="tiny")
    clips = [Clip(source.samples[7777:], 16000), Clip(noise, 16000), Clip(made.samples, made.sample_rate)]
    copy, hiss, texture = map(TextureScorer([source]), clips)
    assert copy["novelty"] < 0.1 < 0.7 < copy["style_score"] and abs(hiss["style_score"]) < 0.05
    assert balance(*texture.values()) > 2 * max(balance(*copy.values()), balance(*hiss.values()))


@pytest.mark.parametrize(
    "base", [{}, {"stretch": {"seconds": 1, "overlap_seconds": 0.2}}, {"representation.domain": "waveform"}]
)
def test_sharing_work_and_listening_in_change_no_sample(pair, tmp_path, monkeypatch, base):
    built = []
    for name in ("Style", "FrameMatcher"):
        real = getattr(engine, name)
        monkeypatch.setattr(engine, name, lambda *a, real=real: built.append(real) or real(*a))
    space = {"extractor.kernel": {"grid": [5, 3]}, "strength": {"grid": [0.6, 0.9]}}
    config = resolve_spec(
        write_spec(tmp_path, *pair, space=space, base=base | {"start": "matched"}, scheduler="asha")
    )
    assert len(without_ray(config, tmp_path / "run").ended) == 4
    assert [kind.__name__ for kind in built] == ["FrameMatcher", "Style", "Style"]
    for folder in sorted(tmp_path.glob("run/trials/*"))[1::2]:
        timbreworks.transfer(*pair, tmp_path / "alone.wav", config=folder / "config.yaml")
        assert (tmp_path / "alone.wav").read_bytes() == (folder / "audio.wav").read_bytes()


def test_each_kind_of_failure_is_recorded_with_its_cause(pair, tmp_path):
    (tmp_path / "mine.py").write_text(
        "def judge(result):\n"
        "    assert 1.9 < len(result['samples']) / result['sample_rate'] < 2.1\n"
        "    assert len(result['inputs']) == 2\n"
        "    seed = result['settings']['seed']\n"
        "    return [result['rhythm'], float('nan'), None][seed] if seed < 3 else {}['gone']\n"
    )
    space = {
        "seed": {"grid": [0, 1, 2, 3, 4]},
        "optim.lr": {"grid": [1e30], "when": {"seed": 4}},
        "optim.name": {"grid": ["adam"], "when": {"seed": 4}},
    }
    spec = write_spec(tmp_path, *pair, space=space, objective="mine.py:judge")
    without_ray(resolve_spec(spec), tmp_path / "run").write_tables()
    first, *failed = table(tmp_path / "run")
    assert first["score"] == first["rhythm"] != ""
    for row, cause in zip(failed, ["nan", "None", "KeyError", "diverged"], strict=True):
        assert (row["status"], row["score"]) == ("failed", "") and cause in row["error"]


QUICK = {"base.extractor.filters": 8, "base.optim.steps": 2, "base.phase.iterations": 1}
QUICK |= {"base.representation": {"sample_rate": 8000, "n_fft": 256, "hop_samples": 64}}
TINY = {"preset": "tiny", "base.trainer.max_steps": 2}
STUDY_WORDS = {
    "weight-ratio": (3, QUICK),
    "kernel-width": (6, QUICK | {"seconds": 1}),
    "log-frequency": (6, QUICK | {"seconds": 1}),
    "extractors": (4, QUICK | {"vgg19": "random", "soundnet": "random", "base.optim.steps": 1}),
    "starts": (4, QUICK),
    "bandwidth": (
        4,
        {"base.extractor": {"filters": 1, "random": True}, "base.optim": {"steps": 1, "lr": 1e-4}},
    ),
    "topology": (16, TINY | {"base.model": {"n_fft": 64, "hop_samples": 32}, "base.trainer.max_steps": 1}),
    "ablations": (3, TINY),
}


@pytest.mark.parametrize("name", sorted(STUDIES.keys() - {"trained-weights"}))  # that one runs on Ray
def test_a_study_ends_in_a_table_and_a_grid(name, pair, dataset, tmp_path):
    count, words = STUDY_WORDS[name]
    write_clip(short := tmp_path / "short.wav", Clip(random_melody("reed", 8, 1).samples[:22050], 22050))
    files = {"weight-ratio": pair, "extractors": [short, short], "topology": pair[1:], "ablations": [dataset]}
    files |= {"starts": [short, short], "bandwidth": [short, pair[1]]}
    config = resolve_study(name, [str(f) for f in files.get(name, [short])], None, tmp_path, [], words).config
    assert config.trials == count
    results = without_ray(config, tmp_path / "run", most=6)
    results.write_tables()
    results.draw_audio()
    assert [trial["error"] for trial in results.report()["grid"]] == [None] * min(count, 6)
    assert (tmp_path / "run/media/grid.png").stat().st_size > 20_000


@pytest.mark.parametrize(
    ("words", "named"),
    [
        (["--study", "ratio", "a", "b"], "weight-ratio"),
        (["--study", "weight-ratio", "a"], "a content and a style"),
        (["--study", "extractors", "a", "b", "vgg19=random"], "soundnet=FILE"),
        (["--study", "trained-weights", "a", "b"], "--data"),
        (["--study", "trained-weights", "gone.wav", "b", "--data", "."], "gone.wav"),
        (["--study", "ablations"], "--data"),
    ],
)
def test_a_study_says_what_it_lacks(cli, tmp_path, words, named):
    assert cli("sweep", *words, "--run-dir", tmp_path / "run").is_refusal(named)
