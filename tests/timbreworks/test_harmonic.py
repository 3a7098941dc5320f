"""The causal timbre model: its parts against plain references, and streaming."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st

import timbreworks
from timbreworks.audio.clip import Clip
from timbreworks.audio.level import rms
from timbreworks.audio.pitch import pitch_track
from timbreworks.audio.read import read_clip
from timbreworks.audio.stream import Stream
from timbreworks.audio.synthetic import melody
from timbreworks.models.harmonic import recurrences
from timbreworks.models.harmonic.pitch import PitchTracker
from timbreworks.models.harmonic.room import Room
from timbreworks.models.harmonic.synthesis import FILTER_BANDS, HARMONICS, Filters, Oscillator

RATE, HOP = 44100, 512
TUNE = melody("flute", [60, 67, 64, 72], [1, 2, 1, 2]).at_rate(RATE)
TRACKER = PitchTracker(RATE, HOP)


@pytest.fixture(scope="module")
def violin():
    return timbreworks.load("violin")


def zeros(part):
    return {name: torch.zeros(1, size) for name, size in part.state_sizes.items()}


def tone(hertz, samples, harmonics=4):
    turns = np.cumsum(np.broadcast_to(hertz, samples)) / RATE
    return 0.1 * sum(np.sin(2 * np.pi * k * turns) / k for k in range(1, harmonics + 1)).astype(np.float32)


def median_pitch(samples):
    return np.nanmedian(pitch_track(Stream.of(Clip(0.1 * samples / rms(samples), RATE))))


@given(st.floats(60, 2200), st.integers(1, 6), st.floats(-6, 1), st.floats(-0.5, 0.5))
def test_the_tracker_finds_a_tones_pitch_at_any_level(hertz, harmonics, decades, offset):
    wave = 10**decades * (tone(hertz, TRACKER.span, harmonics) + offset)
    found, periodicity = TRACKER(torch.from_numpy(wave)[None])
    assert abs(1200 * np.log2(float(found) / hertz)) < 5 and periodicity > 0.98


def test_the_tracker_agrees_with_the_musicians_labels(recordings):
    wave = torch.from_numpy(read_clip(recordings / "phrases/vocadito_1.flac").samples)
    seconds, labelled = np.loadtxt(recordings / "phrases/vocadito_1_f0.csv", delimiter=",").T
    hertz = TRACKER(F.pad(wave, (TRACKER.span - HOP, 2 * HOP))[None])[0][0].numpy()
    found = hertz[(seconds * RATE / HOP).round().astype(int)][labelled > 0]
    assert np.mean(np.abs(1200 * np.log2(found / labelled[labelled > 0])) < 50) > 0.88


@given(st.lists(st.integers(1, 9), min_size=1, max_size=4), st.integers(0, 99))
def test_recurrences_equal_plain_loops_in_blocks_of_any_size(sizes, seed):
    values = 10 * torch.rand(1, sum(sizes), generator=torch.manual_seed(seed))
    state, found = {name: torch.zeros(1, 1) for name in "abcd"}, []
    for block in values.split(sizes, 1):
        mean = recurrences.running_mean(block[..., None], state, "a", 0.8)[..., 0]
        peak, phase = (
            recurrences.running_peak(block, state, "b", 0.5),
            recurrences.running_phase(block, state, "c"),
        )
        found.append(torch.cat([mean, peak, phase, recurrences.delayed(block, state, "d")]))
    mean = peak = phase = before = 0
    for value, column in zip(values[0].tolist(), torch.cat(found, 1).T, strict=True):
        mean, peak = 0.8 * mean + 0.2 * value, max(peak - 0.5, value)
        assert column.tolist() == pytest.approx([mean, peak, phase, before], abs=1e-4)
        phase, before = (phase + value) % 1, value


def test_the_wavetable_equals_a_sum_of_sinusoids_through_a_glide():
    oscillator, hertz = Oscillator(RATE, HOP), torch.linspace(220, 260, 9)[None]
    levels = F.pad(0.05 / torch.arange(1.0, 9), (0, HARMONICS - 8))
    harmonics = torch.stack([levels, 0 * levels], -1).expand(1, 8, -1, -1)
    made = oscillator(harmonics, hertz[:, 1:], hertz[:, :-1], zeros(oscillator)).flatten().numpy()
    turns = np.cumsum(np.linspace(220, 260, 8 * HOP + 1)[1:]) / RATE
    plain = sum(2**0.5 * 0.05 / k * np.cos(2 * np.pi * k * turns) for k in range(1, 9))
    np.testing.assert_allclose(made[HOP:], plain[HOP:], atol=1e-4)  # the first block fades in


def test_the_noise_filter_equals_a_convolution():
    filters, random = Filters(RATE, HOP, 512), torch.manual_seed(0)
    noise, gains = (
        torch.randn(filters.size + 3 * HOP, generator=random),
        torch.rand(FILTER_BANDS, generator=random),
    )
    wave, frames = torch.zeros(1, filters.span + 3 * HOP), noise.unfold(0, filters.size, HOP)[None]
    made = filters(
        wave,
        torch.view_as_real(torch.fft.rfft(frames)).flatten(-2),
        gains.expand(1, 4, -1),
        torch.zeros(1, 4),
        gains,
        zeros(filters),
    )
    taps = np.fft.fftshift(np.fft.irfft((gains @ filters.responses[:, ::2]).numpy()))
    plain = np.convolve(noise.numpy(), taps)[filters.size // 2 + 256 :][: 4 * HOP]
    np.testing.assert_allclose(made.flatten()[HOP:], plain[HOP:], atol=1e-4)


def test_the_room_equals_its_echoes_added_one_by_one():
    room, dry = Room(RATE, HOP), torch.randn(1, 40, HOP, generator=torch.manual_seed(0))
    state = zeros(room) | {"wet": torch.full((1, 1), 0.6), "echo": torch.ones(1, 1)}
    made = room(dry, torch.ones(1, 40, 1), torch.ones(1, 40, 8), torch.ones(1, 40, 1), state)
    echoes = (gain * F.pad(dry, (0, 0, hops, -hops)) for hops, gain in enumerate(room.echoes.flip(0), 1))
    torch.testing.assert_close(made, (dry + 0.6 * sum(echoes)) / 1.36**0.5)


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
def test_no_sample_depends_on_a_later_block(device):
    model, wave = timbreworks.load("violin", device=device).model, torch.from_numpy(TUNE[: 40 * HOP])[None]
    changed = torch.cat([wave[:, : 30 * HOP], wave[:, : 10 * HOP]], 1)
    first, second = (model(audio.to(device))[0].cpu() for audio in (wave, changed))
    torch.testing.assert_close(first[:, : 30 * HOP], second[:, : 30 * HOP])
    assert (first - second).abs().max() > 0.01


@settings(max_examples=6)
@given(st.lists(st.integers(0, 9000), min_size=1, max_size=8), st.sampled_from([RATE, 48000, 16000]))
def test_a_stream_equals_the_whole_result(violin, sizes, rate):
    content, stream = Clip(TUNE[:40000], RATE).at_rate(rate), violin.stream(rate)
    for _ in range(2):  # a flush starts it afresh
        parts = [*map(stream, np.split(content, np.cumsum(sizes))), stream.flush()]
    whole = violin.resynth(content, sample_rate=rate).samples
    assert len(whole) == len(content)
    np.testing.assert_allclose(np.concatenate(parts), whole, atol=2e-4)


def test_a_stream_answers_within_its_stated_latency(violin):
    stream = violin.stream()
    given_back = np.cumsum([len(stream(block)) for block in TUNE[: 20 * HOP].reshape(20, -1)])
    assert given_back.tolist() == (np.arange(1, 21) * stream.block_samples - stream.latency_samples).tolist()
    assert (stream.block_samples + stream.latency_samples) / stream.sample_rate < 0.025


def test_a_note_begins_and_ends_when_the_inputs_does():
    note = np.pad(tone(330, 20000), 10000)
    made = timbreworks.load("saxophone").resynth(note, sample_rate=RATE).samples
    times = [np.average(np.arange(len(note)), weights=np.square(sound)) for sound in (note, made)]
    assert abs(times[0] - times[1]) < 100 and rms(made) == pytest.approx(rms(note), rel=0.1)
    assert not made[:8500].any() and not made[31500:].any()


def test_nothing_steps_at_the_edges_of_blocks():
    vibrato = 300 * 2 ** (np.sin(np.arange(200 * HOP) / 1300) / 24)
    made = timbreworks.load("flute").resynth(tone(vibrato, len(vibrato)), sample_rate=RATE).samples
    by_place = np.square(np.diff(made, 3)[10 * HOP : 190 * HOP]).reshape(-1, HOP).mean(0)
    assert by_place.max() < 2 * np.median(by_place)


def test_any_input_gives_finite_output_and_leaves_no_trace(violin):
    stream, random = violin.stream(), np.random.default_rng(0)
    assert not stream(np.zeros(5000)).any()
    awkward = [np.full(3000, value) for value in (np.nan, np.inf, -1e38, 1.0, 1e-40)]
    for block in (*awkward, 1e9 * random.standard_normal(9000), np.resize([1.0, -1], 3000), np.zeros(RATE)):
        assert np.abs(made := stream(block)).max() < 1
    assert not made[-RATE // 2 :].any()
    assert median_pitch(stream(tone(440, RATE))[RATE // 2 :]) == pytest.approx(69, abs=0.2)


def test_the_result_follows_the_inputs_level(violin):
    loud, quiet = (violin.resynth(gain * TUNE, sample_rate=RATE).samples / gain for gain in (0.5, 1e-5))
    assert rms(loud - quiet) < 0.01 * rms(loud)


@pytest.mark.parametrize("octaves", [-1, 0, 2])
def test_octaves_shift_the_melody(octaves):
    made = timbreworks.load("trumpet").resynth(tone(220, 30000), sample_rate=RATE, octaves=octaves).samples
    assert median_pitch(made) == pytest.approx(57 + 12 * octaves, abs=0.1)


def test_a_chord_keeps_all_its_notes():
    notes = 440 * 2 ** ((np.array([57, 60, 64, 70]) - 69) / 12)
    chord = sum(tone(hertz, 2 * RATE) for hertz in notes) / 2
    made = timbreworks.load("saxophone").resynth(chord, sample_rate=RATE).samples
    power = np.abs(np.fft.rfft(made[RATE // 2 :][:RATE] * np.hanning(RATE))) ** 2
    partials = [power[round(k * hertz) - 3 :][:7].sum() / power.sum() for k in range(1, 5) for hertz in notes]
    assert min(partials[:4]) > 0.02 and sum(partials) > 0.9


def test_a_strummed_chord_does_not_become_one_low_note(recordings):
    model = timbreworks.load("trumpet").model
    wave = torch.from_numpy(read_clip(recordings / "phrases/guit_em9.flac").samples[: 430 * HOP])
    assert model.play(wave[None])[2].solo[0, 200:].mean() < 0.2


def test_a_hiss_is_turned_down():
    hiss = np.diff(0.02 * np.random.default_rng(0).standard_normal(20000), 3).astype(np.float32)
    assert rms(timbreworks.load("saxophone").resynth(hiss, sample_rate=RATE).samples) < 0.3 * rms(hiss)


def test_the_room_carries_a_note_into_the_next_but_not_into_silence(violin):
    notes = np.pad(np.concatenate([tone(660, 20000), tone(523, 6000)]), (0, 9000))
    wet, dry = (violin.resynth(notes, sample_rate=RATE, room=room).samples for room in (1, 0))
    probe = np.hanning(3000) * np.exp(2j * np.pi * 660 / RATE * np.arange(3000))
    assert abs(wet[22000:25000] @ probe) > 5 * abs(dry[22000:25000] @ probe) and not wet[28000:].any()


def test_what_cannot_stream_is_refused(violin):
    with pytest.raises(timbreworks.InputError, match="one dimension"):
        violin.stream()(np.zeros((512, 2)))
    with pytest.raises(timbreworks.InputError, match="whole hertz"):
        violin.stream(0)
