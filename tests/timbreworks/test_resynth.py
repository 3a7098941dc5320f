import tracemalloc

import numpy as np
import pytest
import soundfile
import torch
from hypothesis import given
from hypothesis import strategies as st

import timbreworks
from timbreworks.audio.clip import Clip
from timbreworks.audio.level import at_rms, rms
from timbreworks.audio.stream import Stream
from timbreworks.audio.synthetic import melody
from timbreworks.audio.write import write_clip
from timbreworks.hardware import seeded
from timbreworks.models.timbre import TimbreAutoencoder, TimbreModelConfig
from timbreworks.trained.resynthesis import ResynthConfig, resynthesised

TUNE = melody("flute", [60, 67, 64, 72, 62, 65], [2] * 6)


def untrained(coding):
    with seeded(0):
        config = TimbreModelConfig(22050, 512, None, 128, coding, int(coding == "polar"), [16], 16)
        model = TimbreAutoencoder(config).frozen()
    model.lstm.bias_hh_l0.data[16:32] = 4  # the forget gate: a long memory, which a lost state would show
    return model


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
@pytest.mark.parametrize("coding", ["partials", "polar"])
@pytest.mark.parametrize("block_frames", [7, 100])
def test_streaming_equals_one_pass(coding, block_frames, device):
    audio, model = Stream.of(Clip(at_rms(TUNE.samples[:30011], 0.1), 22050)), untrained(coding).to(device)
    whole, parts = (
        resynthesised(model, audio, ResynthConfig(iterations=3), frames).whole().samples
        for frames in (10**6, block_frames)
    )
    assert len(parts) == 30011 and rms(parts - whole) < 2e-3 * rms(whole)


@given(st.integers(1, 3), st.integers(3, 40))
def test_a_frozen_model_equals_the_plain_one(batch, frames):
    frozen = untrained("polar")
    plain = TimbreAutoencoder(frozen.config).eval()
    plain.load_state_dict(frozen.state_dict())
    spectrum = torch.randn(batch, 257, frames, dtype=torch.complex64, generator=torch.manual_seed(0))
    torch.testing.assert_close(frozen(spectrum), plain(spectrum))


def test_one_pass_is_the_plain_network_and_the_papers_mix():
    model, wave = untrained("polar"), torch.from_numpy(at_rms(TUNE.samples, 0.1))
    own = model.stft(wave)
    with torch.no_grad():
        size, cosine, sine = model(model.stft(wave, -1, own.shape[1] + 1)[None])[0][0].T.chunk(3)
    size *= own.abs().norm(dim=0) / size.norm(dim=0)
    between = own.sgn() + torch.complex(cosine, sine).sgn()
    expected = model.stft.inverse(size * between.sgn(), len(wave))
    made = resynthesised(model, Stream.of(Clip(wave.numpy(), 22050)), ResynthConfig()).whole().samples
    assert np.corrcoef(made, expected)[0, 1] > 0.97  # they differ by the slow gain that follows the loudness


def test_the_inputs_own_magnitude_and_phase_give_the_input(timbre_run):
    content = Clip(TUNE.at_rate(44100), 44100)
    result = timbreworks.load(timbre_run).resynth(content, a=1, b=0)
    np.testing.assert_allclose(result.samples, content.samples, atol=1e-3)


@pytest.mark.parametrize("level", [1e-5, 1])
def test_silence_stays_silent_and_loudness_is_followed(timbre_run, level):
    note = melody("flute", [64], [4]).samples
    content = level * np.concatenate([note, 0 * note, note / 20, note / 3])
    result = timbreworks.load(timbre_run).resynth(content, sample_rate=22050).samples
    assert np.abs(result[22050 + 3000 : 44100 - 3000]).max() < 1e-6 * level
    for made, heard in np.array([result, content]).reshape(2, 4, -1).swapaxes(0, 1)[[0, 2, 3]]:
        assert rms(made) == pytest.approx(rms(heard), rel=0.1)


@pytest.mark.parametrize(("name", "rate"), [("out.wav", 44101), ("out.mp3", 48000)])
def test_the_command_keeps_the_length_and_does_not_clip(cli, timbre_run, tmp_path, name, rate):
    clipped = np.clip(4 * TUNE.at_rate(44101), -1, 1)
    soundfile.write(tmp_path / "in.flac", np.stack([clipped, -clipped], axis=1), 44101)
    outcome = cli("resynth", timbre_run, tmp_path / "in.flac", "-o", tmp_path / name, "a_m=0.1", "--json")
    written, written_rate = soundfile.read(tmp_path / name)
    assert (written_rate, len(written)) == (rate, round(len(clipped) * rate / 44101))
    assert 0.7 < np.abs(written).max() < 1
    assert outcome.json["out_of_range"] == 0 and "warning" not in outcome.err


def test_pitches_outside_the_training_range_are_warned_of(cli, timbre_run, tmp_path):
    write_clip(tmp_path / "high.wav", melody("flute", [60, 88, 91, 64], [2] * 4))
    outcome = cli("resynth", timbre_run, tmp_path / "high.wav", "-o", tmp_path / "out.wav", "--json")
    assert outcome.json["out_of_range"] == pytest.approx(0.5, abs=0.06)
    assert "outside the training range" in outcome.err and "C4 to G6" in outcome.err
    write_clip(tmp_path / "low.wav", melody("flute", [45, 50, 48, 52], [2] * 4))
    words = ("resynth", timbre_run, tmp_path / "low.wav", "-o", tmp_path / "out.wav")
    assert "With octaves=1, 0% would" in cli(*words).err and "warning" not in cli(*words, "octaves=1").err


def test_memory_does_not_grow_with_the_length(timbre_run, tmp_path):
    timbre, peaks = timbreworks.load(timbre_run), []
    for repeats in (20, 80):
        write_clip(tmp_path / "in.wav", Clip(np.tile(TUNE.samples, repeats), 22050))
        tracemalloc.start()  # it sees NumPy's arrays, which hold all that passes from block to block
        timbre.resynth_to(tmp_path / "in.wav", tmp_path / "out.wav", iterations=0)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 0.2 * 60 * TUNE.samples.nbytes


def test_mistakes_are_refused(cli, timbre_run, trained_run, pair, tmp_path):
    out = ("-o", tmp_path / "out.wav")
    (tmp_path / "text.wav").write_text("no audio")
    assert cli("resynth", trained_run, pair[0], *out).is_refusal("holds a classifier model")
    assert cli("resynth", pair[0], timbre_run, *out).is_refusal("not a Timbreworks model")
    assert cli("resynth", timbre_run, tmp_path / "text.wav", *out).is_refusal("text.wav", "not audio")
    assert cli("resynth", timbre_run, pair[0], "-o", pair[0]).is_refusal("never overwritten")
    assert cli("resynth", timbre_run, pair[0], *out, "b=1.5").is_refusal("b is 1.5")
    assert cli("classify", timbre_run, pair[0]).is_refusal("holds a timbre model")
    assert not out[1].exists()
