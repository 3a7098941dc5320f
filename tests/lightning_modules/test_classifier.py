"""The classifier's texture branch, its path from samples to probabilities, and its confusion files."""

import json

import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

import lightning_modules
import timbreworks
from cluster import train
from datamodules.storage.dataset import Dataset
from lightning_modules.classifier.confusion import Prediction, write_confusion
from timbreworks.audio.synthetic import INSTRUMENTS, random_melody
from timbreworks.hardware import seeded
from timbreworks.models.classifiers import NetworkConfig
from timbreworks.models.clip_classifier import ClipClassifier
from timbreworks.models.sound_classifier import ModelConfig, SoundClassifier
from timbreworks.models.texture_classifier import TextureStatistics
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.model_file import read_weights

RATE = 4000


def random_model(tidy, share):
    config = ModelConfig(0.5, tidy, network=NetworkConfig(channels=2), texture_share=share)
    config.spectrogram.sample_rate, config.spectrogram.frequency = RATE, "linear"
    config.spectrogram.n_fft, config.spectrogram.hop_samples = 64, 32
    with seeded(0):
        model = SoundClassifier(config, 3)
        for branch, spread in ((model.network, 3), (model.texture, 0.3)):  # so that the input matters
            if branch:
                torch.nn.init.normal_(branch.head[1].weight, std=spread)
    return model.eval()


def sound(samples, lead=0, tail=0, offset=0.0, level=1.0):
    noise = np.random.default_rng(samples).standard_normal(samples) * np.linspace(0.1, 1, samples) ** 2
    return np.pad(level * (noise + offset), (lead, tail)).astype(np.float32)


@settings(max_examples=12)
@given(
    st.builds(sound, st.integers(64, 13 * RATE), *[st.integers(0, 3 * RATE)] * 2, st.sampled_from([0, 0.5])),
    st.booleans(),
    st.sampled_from([0, 0.7]),
)
@example(sound(RATE, level=0), True, 0.7)
@example(sound(7 * RATE, 99, 5, level=1e-5), True, 0.7)
def test_the_clip_module_equals_the_segments_taken_in_turn(samples, tidy, share):
    model = random_model(tidy, share)
    found = ClipClassifier(model)(torch.from_numpy(samples))
    torch.testing.assert_close(found, model.probabilities(samples), atol=1e-3, rtol=0)


@pytest.mark.parametrize("rate", [4000, 11025, 15600, 44100])
def test_statistics_are_finite_at_any_rate_for_silence_a_click_and_an_offset(rate):
    waves = torch.zeros(3, 5 * rate)
    waves[1, rate], waves[2] = 30, 0.1
    found = TextureStatistics(rate)(waves)
    assert found.shape == (3, TextureStatistics.size) and found.abs().max() < 100


@pytest.fixture(scope="module")
def texture_run(dataset, trained_run, tmp_path_factory):
    """From the weights of a run that has no texture branch."""
    folder = tmp_path_factory.mktemp("texture")
    trainer = {"max_steps": 40, "init_from": trained_run}
    train("classifier", dataset, folder, preset="tiny", model={"texture_share": 1}, trainer=trainer)
    return RunFolder(folder)


def test_the_texture_branch_alone_learns_the_instruments(texture_run):
    classifier = timbreworks.load(texture_run.path)
    for instrument in INSTRUMENTS:
        assert next(iter(classifier.classify(random_melody(instrument, 9, seed=77)))) == instrument


def test_validation_hears_what_classify_does_and_names_its_clips(texture_run, dataset):
    matrix = json.loads((texture_run.media / "validation-confusion.json").read_text())
    model, data = timbreworks.load(texture_run.path).model, Dataset(str(dataset))
    clips = {clip["key"]: clip for clip in matrix["clips"]}
    assert sum(count for *_, count in matrix["counts"]) == len(clips) == 4
    for item in (item for item in data.items if item.split == "validation"):
        confidence, predicted = model.probabilities(data.at_rate(item, 16000)).max(0)
        clip = clips[item.key]
        assert (clip["source"], matrix["classes"][clip["true"]]) == (item.source, item.label)
        assert (clip["predicted"], clip["confidence"]) == (
            predicted,
            pytest.approx(float(confidence), abs=1e-3),
        )


def test_a_cell_lists_its_most_confident_clips(dataset, tmp_path):
    items = Dataset(str(dataset)).items[:8]
    predictions = [Prediction(item, 0, 1, number / 10) for number, item in enumerate(items)]
    write_confusion(tmp_path / "matrix.json", ["a", "b"], [*predictions, Prediction(None, 1, 1, 0.9)])
    matrix = json.loads((tmp_path / "matrix.json").read_text())
    assert matrix["counts"] == [[0, 1, 8], [1, 1, 1]]
    assert [clip["key"] for clip in matrix["clips"]] == [item.key for item in items[:1:-1]]


def test_the_cache_of_statistics_changes_no_batch_and_waves_alone_will_do(dataset):
    def built(cache_mb):
        data = {"batch_size": 3, "cache_mb": cache_mb}
        return lightning_modules.build(
            "classifier", dataset, preset="tiny", model={"texture_share": 0.5}, data=data
        )

    (module, cached), (_, uncached) = built(64), built(0)
    batch = uncached.batch(1)
    assert all(torch.equal(cached.batch(1)["texture"], batch["texture"]) for _ in range(2))
    own = {"wave": batch["wave"][:1], "target": torch.tensor([2])}  # one row, too
    assert module.compute_losses(own)["texture_loss"].item() == pytest.approx(np.log(4))
    assert module.eval().predict_step(batch["wave"]).shape == (3, 4)


def test_other_classes_get_fresh_outputs_in_both_branches(texture_run, corpus, tmp_path):
    rows = [
        f"{path},{path.parent.name}"
        for name in ("bell", "drum")
        for path in corpus.glob(f"{name}/0[0-3].wav")
    ]
    (tmp_path / "two.csv").write_text("\n".join(["path,label", *rows]))
    warm = {"trainer": {"init_from": texture_run.path, "max_steps": 1}, "optim": {"lr": 1e-9}}
    train(
        "classifier",
        tmp_path / "two.csv",
        tmp_path / "run",
        preset="tiny",
        model={"texture_share": 1},
        **warm,
    )
    theirs, ours = read_weights(texture_run.path), read_weights(tmp_path / "run")
    torch.testing.assert_close(ours["texture.body.1.weight"], theirs["texture.body.1.weight"])
    assert len(ours["texture.head.1.weight"]) == 2
