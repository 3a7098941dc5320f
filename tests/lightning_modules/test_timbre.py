import json
import shutil

import numpy as np
import pytest
import soundfile
import torch

import timbreworks
from cluster import train
from lightning_modules import build
from lightning_modules.timbre.evaluation import pitch_test
from lightning_modules.timbre.task import TIMBRE
from timbreworks.audio.clip import Clip
from timbreworks.audio.level import at_rms
from timbreworks.audio.read import read_clip
from timbreworks.audio.synthetic import melody, random_melody
from timbreworks.audio.write import write_clip
from timbreworks.models.timbre import TimbreAutoencoder
from timbreworks.runs.folder import RunFolder

BRIEF = {"trainer.max_steps": 2, "data.batch_size": 2}


def test_a_run_learns_keeps_its_range_and_leaves_audio_at_each_validation(timbre_run):
    run = RunFolder(timbre_run)
    losses = [row["loss"] for row in run.metrics.rows()]
    assert np.mean(losses[-10:]) < 0.7 * np.mean(losses[:10])
    assert timbreworks.load(timbre_run).pitch_range == pytest.approx((55, 75), abs=1.1)
    for step in (30, 60):
        sounds = {path.stem: read_clip(path) for path in (run.media / f"step-{step:09d}").iterdir()}
        assert sounds.keys() == {"original", "reconstruction", "melody"}


def test_a_run_with_no_validation_leaves_audio_too(pair, tmp_path):
    train("timbre", pair[1], tmp_path, preset="tiny", **BRIEF | {"data.validation_share": 0})
    assert (tmp_path / "media/step-000000002/reconstruction.wav").exists()


def test_a_padded_validation_batch_gives_each_clip_its_own_loss(corpus):
    module, data = build("timbre", corpus / "reed", preset="tiny")
    items = [item.part(0, frames) for item, frames in zip(data.splits.train, (300, 5000, 9001), strict=False)]
    alone = [data.validation_batch([item])["wave"] for item in items]
    expected = torch.cat([module.eval().model.frame_losses(wave, wave).mean(1) for wave in alone])
    torch.testing.assert_close(module.validation_metrics(data.validation_batch(items))["loss"], expected)


def test_the_paper_preset_has_the_papers_network():
    model = TimbreAutoencoder(TIMBRE.resolve("paper").model)
    shapes = [tuple(weight.shape) for weight in model.parameters() if weight.ndim == 2]
    lstm = [(4 * 808, 808)] * 2
    assert shapes == [(1024, 9 * 1025), (808, 1024), *lstm, (808, 808), (1024, 808), (3 * 1025, 1024)]
    assert float(model.encoder[1].weight.detach().std()) == pytest.approx(0.1, rel=0.01)
    size, *angles = model(model.stft(torch.randn(2, 4096)))[0].chunk(3, dim=2)
    assert size.min() == 0 and size.max() > 1 >= torch.cat(angles).abs().max()


@pytest.mark.parametrize(
    ("preset", "settings"),
    [
        *((preset, {}) for preset in TIMBRE.presets),
        ("paper", {"model.widths": "24,20,16,12", "model.lstm_units": 0}),
        ("tiny", {"trainer.precision": "fp16", "model.hop_samples": 250, "model.context_frames": 2}),
    ],
)
def test_every_preset_and_topology_is_trained_from_one_file_and_plays(pair, tmp_path, preset, settings):
    report = train("timbre", pair[1], tmp_path, preset=preset, **BRIEF | settings)
    result = timbreworks.load(tmp_path / "model.safetensors").resynth(pair[0])
    assert report["val_items"] == 1 and np.isfinite(report["val_loss"])
    assert len(result.samples) == soundfile.info(pair[0]).frames and np.isfinite(result.samples).all()
    shutil.rmtree(tmp_path / "checkpoints")  # the paper's are large


def test_first_weights_must_be_a_timbre_runs(cli, corpus, trained_run, tmp_path):
    command = ("train", "timbre", "--data", corpus / "reed", "--run-dir", tmp_path, "--preset", "tiny")
    assert cli(*command, f"trainer.init_from={trained_run}").is_refusal("Name a timbre run")


def test_one_nsynth_family_is_taken(cli, tmp_path):
    notes = {}
    for family, pitches in {"flute": (72, 76, 80), "reed": (48, 52, 56)}.items():
        for pitch in pitches:
            name = f"{family}_acoustic_000-{pitch:03d}-100"
            write_clip(tmp_path / "nsynth" / "audio" / f"{name}.wav", melody(family, [pitch], [6]))
            notes[name] = {"instrument_family_str": family, "instrument_str": name[:-8], "pitch": pitch}
    (tmp_path / "nsynth" / "examples.json").write_text(json.dumps(notes))
    command = ("train", "timbre", "--data", tmp_path / "nsynth", "--preset", "tiny", "trainer.max_steps=1")
    assert cli(*command, "--run-dir", tmp_path / "a", "data.family=red").is_refusal("Did you mean 'reed'")
    assert cli(*command, "--run-dir", tmp_path / "a", "data.family=reed").code == 0
    assert timbreworks.load(tmp_path / "a").pitch_range == pytest.approx((48, 56), abs=0.1)
    assert "will learn their mean" in cli(*command, "--run-dir", tmp_path / "b").err


def test_too_little_audio_is_refused(cli, tmp_path):
    write_clip(tmp_path / "blip.wav", melody("reed", [60], [0.5]))
    assert cli("train", "timbre", "--data", tmp_path / "blip.wav", "--run-dir", tmp_path / "run").is_refusal(
        "a minute or two"
    )


def test_evaluate_gives_the_error_the_pitch_test_and_a_picture(cli, timbre_run, tmp_path):
    own = cli("evaluate", timbre_run, "--json").json
    assert own["split"] == "validation" and 0 < own["reconstruction_error"] < 1
    assert own["notes"]["kept"] >= 90 and own["pitch_kept"] >= 0.9
    assert (timbre_run / "media" / "evaluation.png").read_bytes().startswith(b"\x89PNG")

    write_clip(tmp_path / "notes.wav", melody("flute", [60, 65, 70, 95], [2] * 4))
    other = cli("evaluate", timbre_run, "--data", tmp_path / "notes.wav", "--plot", tmp_path / "p.svg")
    assert "3 kept, 0 wrong, 0 unpitched, 1 out of range" in other.out and (tmp_path / "p.svg").exists()
    assert cli("evaluate", timbre_run, "--classifier", timbre_run).is_refusal("for a translator")


def test_the_pitch_test_allows_fifty_cents_and_one_octave():
    def levelled(clip):
        return Clip(at_rms(clip.samples, 0.1), clip.sample_rate)

    content = levelled(melody("reed", [60], [2]))
    results = [levelled(melody("flute", [pitch], [2])) for pitch in (60.4, 48, 72.3, 60.7, 84, 67)]
    results.append(Clip(0.1 * np.random.default_rng(0).standard_normal(11025, np.float32), 22050))
    found = pitch_test([(content, result) for result in results], 50, 70)
    assert found["notes"] == {"kept": 3, "wrong": 3, "unpitched": 1, "out_of_range": 0}
    assert found["pitch_kept"] == pytest.approx(3 / 7, abs=1e-3)


def test_the_result_takes_on_the_timbre_and_keeps_the_melody(timbre_run):
    content, real = (melody(name, [60, 67, 64, 72, 62], [2] * 5) for name in ("flute", "reed"))
    scores, of_real = (
        timbreworks.score(result, content, random_melody("reed", 12, 77), version=1)
        for result in (timbreworks.load(timbre_run).resynth(content), real)
    )
    assert scores.style_score > 0.75 * of_real.style_score > 0.1
    assert scores.pitch > 0.7 and scores.rhythm > 0.9
