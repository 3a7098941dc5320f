from collections import Counter

import numpy as np
import pytest
import soundfile
import torch
from hypothesis import given
from hypothesis import strategies as st

from datamodules.loading.crops import Cropper
from datamodules.preparation import dataset_from
from datamodules.storage.dataset import Dataset
from lightning_modules.classifier.task import CLASSIFIER
from lightning_modules.tasks import TASKS
from timbreworks.audio.segments import covering_starts


def data_module(dataset, **settings):
    return TASKS["classifier"].build(
        CLASSIFIER.resolve("tiny", overrides=settings), Dataset(str(dataset)), True
    )[1]


def waves(batch):
    return list(batch["wave"].split([part.rows for part in batch["info"].micro_batches]))


@pytest.mark.parametrize(("step", "ranks", "accumulate"), [(1, 2, 1), (7, 3, 2), (10**6, 5, 3)])
def test_any_ranks_and_pieces_share_out_the_same_batch(dataset, step, ranks, accumulate):
    (whole,) = waves(data_module(dataset).batch(step))
    data = data_module(dataset, trainer={"accumulate": accumulate})
    by_rank = [waves(data.batch(step, rank, ranks)) for rank in range(ranks)]
    assert torch.equal(torch.cat([pieces[n] for n in range(accumulate) for pieces in by_rank]), whole)


@pytest.mark.parametrize("batch_size", [8, 96])
def test_each_epoch_visits_each_clip_once(dataset, batch_size):
    data = data_module(dataset, data={"batch_size": batch_size})
    keys = [item.key for step in range(1, 1 + 96 // batch_size) for item in data.items_at(step)]
    assert all(
        Counter(keys[at : at + 32]) == Counter(item.key for item in data.splits.train) for at in (0, 32, 64)
    )
    assert keys[:32] != keys[32:64]


def test_workers_and_the_cache_change_no_batch(dataset):
    def stream(**settings):
        data = data_module(dataset, **settings)
        data.step, data.steps_per_epoch = 2, 6
        return torch.cat([wave for batch in data.train_dataloader() for wave in waves(batch)])

    for data in ({"workers": 2}, {"cache_mb": 0}):
        assert torch.equal(stream(), stream(data=data))
    assert not torch.equal(stream(), stream(seed=1))


@pytest.mark.parametrize("seconds", [0.1, 3, 40])
@pytest.mark.parametrize("place", [0, 0.5, 0.99999])
def test_a_crop_is_the_sound_at_the_models_rate(tmp_path, seconds, place):
    soundfile.write(
        tmp_path / "a.wav", np.sin(np.arange(round(seconds * 11025)) * 2 * np.pi * 500 / 11025) / 2, 11025
    )
    dataset = dataset_from(str(tmp_path / "a.wav"), tmp_path / "out")
    for tidy, level in ((True, 0.1), (False, (min(seconds, 1) / 8) ** 0.5)):
        crop = Cropper(dataset, 16000, 16000, tidy, 0).crop(dataset.items[0], place)
        assert len(crop) == 16000 and crop.std() == pytest.approx(level, rel=0.02)
        assert np.abs(np.fft.rfft(crop)).argmax() == pytest.approx(500, abs=2)


@pytest.mark.parametrize("rate", [11025, 16000])
@pytest.mark.parametrize("tidy", [False, True])
@pytest.mark.parametrize("seconds", [0.2, 0.7, 3])
def test_an_uncached_clip_gives_the_same_crops_once_its_span_is_known(tmp_path, rate, tidy, seconds):
    noise = 0.3 + 0.1 * np.random.default_rng(0).standard_normal(round(seconds * 11025))
    soundfile.write(tmp_path / "a.wav", np.pad(noise, (900, 500)), 11025)
    dataset = dataset_from(str(tmp_path / "a.wav"), tmp_path / "out")
    (item,), places = dataset.items, (0.3, 0, 0.3, 0.8, 0.99999)
    for cache_bytes in (0, 1 << 20):
        plain, ours = (
            Cropper(dataset, rate, rate, tidy, 0),
            Cropper(dataset, rate, rate, tidy, cache_bytes, [item]),
        )
        assert all(np.array_equal(ours.crop(item, place), plain.crop(item, place)) for place in places)


@given(st.integers(1, 10000), st.integers(10, 1000))
def test_segments_cover_a_clip(samples, length):
    starts = covering_starts(samples, length)
    assert starts[0] == 0 and starts[-1] + length >= samples - length // 10
    assert all(0 < gap <= length for gap in np.diff(starts))
