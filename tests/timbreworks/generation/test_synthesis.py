"""The parallel translator, from notes to samples."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import timbreworks
from lightning_modules.translator.spectral_loss import SpectralLoss
from timbreworks.audio.level import WORKING_RMS, at_rms, rms
from timbreworks.audio.synthetic import melody
from timbreworks.audio.tuning import hertz_of
from timbreworks.generation import synthesis
from timbreworks.generation.excitation import excitation_of
from timbreworks.generation.synthesis import encode_voices, synthesise
from timbreworks.generation.translation import blended
from timbreworks.hardware import seeded
from timbreworks.models.parallel_wavenet import Excitation, ParallelNetwork
from timbreworks.models.wavenet import StackConfig, TranslatorModelConfig

RATE, FRAME = 8000, 64
CONFIG = TranslatorModelConfig(RATE, FRAME, 2, StackConfig(1, 2, 4), StackConfig(1, 3, 4))


@pytest.fixture(scope="module")
def model():
    with seeded(0):
        return ParallelNetwork(CONFIG, 1).requires_grad_(False)


def played(*parts, rate=RATE):
    """Reeds together, each with its pitches of half a second."""
    waves = (melody("reed", pitches, [2] * len(pitches)).at_rate(rate) for pitches in parts)
    return at_rms(sum(waves), WORKING_RMS)


def power_near(wave, rate, pitch):
    """The share within a quarter of a semitone."""
    power, hertz = (
        np.abs(np.fft.rfft(wave * np.hanning(len(wave)))) ** 2,
        np.fft.rfftfreq(len(wave), 1 / rate),
    )
    return power[np.abs(hertz / hertz_of(pitch) - 1) < 0.015].sum() / power.sum()


def test_each_note_of_a_chord_has_a_voice_and_is_played(translator_run):
    chord, translator = played([60], [64], [67]), timbreworks.load(translator_run)
    held = Excitation.of(torch.from_numpy(excitation_of(chord, CONFIG)[:, 30]))
    assert {60, 64, 67} <= set(held.pitch.round().tolist()) and held.level[0] == 0
    made = translator.translate((chord, RATE), "flute").samples
    assert min(power_near(made, RATE, pitch) for pitch in (60, 64, 67)) > 0.02 > power_near(made, RATE, 62)


def test_a_sound_with_no_notes_becomes_noise_that_follows_its_level(model):
    hiss = np.random.default_rng(0).standard_normal(RATE, np.float32) * np.repeat(
        np.float32([0.1, 0.02]), RATE // 2
    )
    made = synthesise(model.decoder(0), encode_voices(model, hiss), 0, 1.0)
    assert [rms(made[500:3500]), rms(made[4500:7500])] == pytest.approx([0.1, 0.02], rel=0.2)


def test_blocks_leave_no_seam(model, monkeypatch):
    model.decoder(0).flutter.fill_(0.2)
    wave = played([55, 62], [71, 74])
    latents = encode_voices(model, wave)
    whole = synthesise(model.decoder(0), latents, 0, 1.0)
    model.decoder(0).flutter.zero_()
    assert not np.allclose(synthesise(model.decoder(0), latents, 0, 1.0), whole, atol=1e-3)
    model.decoder(0).flutter.fill_(0.2)
    monkeypatch.setattr(synthesis, "BLOCK_FRAMES", 17)
    np.testing.assert_allclose(encode_voices(model, wave), latents, atol=1e-4)
    np.testing.assert_allclose(synthesise(model.decoder(0), latents, 0, 1.0), whole, atol=1e-5)
    model.decoder(0).flutter.zero_()


@settings(max_examples=8)
@given(st.floats(36, 90), st.floats(0, 1), st.sampled_from([0.0, 1.0]))
def test_the_loss_expects_the_spectrum_that_is_played(model, pitch, bend, temperature):
    time = (torch.arange(256) + 0.5) * FRAME / RATE
    channels = 0.1 + 0 * time, pitch + 0 * time, bend * time / 4, 1 + time, *[0 * time] * 3
    latents, decoder, loss = torch.stack(channels, 1)[None], model.decoder(0), SpectralLoss(CONFIG)
    wave = torch.from_numpy(synthesise(decoder, latents.numpy(), 0, temperature))
    for (partials, noise), measured in zip(
        loss.expected(decoder(latents[None])), loss.measured(wave[None]), strict=True
    ):
        expected, measured = (each[0, 4:-4].mean(0) for each in (partials + temperature * noise, measured))
        assert float((expected - measured).abs().sum() / measured.sum()) < 0.25
        assert float(expected.sum()) == pytest.approx(float(measured.sum()), rel=0.05)


@given(st.integers(1, 3 * FRAME))
@settings(max_examples=8)
def test_any_length_gives_whole_frames(model, length):
    made = synthesise(model.decoder(0), encode_voices(model, played([60])[900:][:length]), 0, 1.0)
    assert len(made) == -(-length // FRAME) * FRAME and np.isfinite(made).all() and made.any()


def test_a_blend_fades_levels_and_moves_no_pitch():
    both = Excitation.of(torch.from_numpy(blended(np.full((1, 5, 6), 4.0), np.full((1, 6, 6), 8.0), 4)))
    assert both.level.tolist() == [[4, 4, 3, 2, 1, 0, 0], [0, 0, 2, 4, 6, 8, 8]]
    assert both.pitch.tolist() == [[4, 4, 4, 4, 4, 0, 0], [0, 8, 8, 8, 8, 8, 8]]
