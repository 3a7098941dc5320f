import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.cuda_stand_in import counted
from timbreworks.audio import mu_law
from timbreworks.generation.compiled import CompiledDecoder, CompiledStreams
from timbreworks.generation.sampling import SamplingConfig, encode, generate
from timbreworks.generation.stretches import Stretches
from timbreworks.generation.tensor_streams import TensorStreams
from timbreworks.hardware import seeded, torch_threads
from timbreworks.models import wavenet
from timbreworks.models.wavenet import StackConfig, TranslatorModelConfig, TranslatorNetwork

FRAME, LATENTS = 50, 6


def network(channels=12, blocks=2, layers=5, linear_input=True, authors_code=False):
    config = TranslatorModelConfig(
        4000,
        FRAME,
        LATENTS,
        StackConfig(2, 6, 8),
        StackConfig(blocks, layers, channels),
        linear_input=linear_input and not authors_code,
        design="autoregressive",
        authors_code=authors_code,
    )
    with seeded(0):
        model = TranslatorNetwork(config, 1)
    model.decoder(0).last.weight.data *= 8  # or every code would be about as likely
    return model.requires_grad_(False)


def latents_of(*shape):
    return np.random.default_rng(1).standard_normal((*shape, LATENTS), np.float32)


def draw(logits, uniforms, temperature):
    """The first code at which the cumulative probability passes each uniform, and the chance of each code."""
    if not temperature:
        return logits.argmax(-1), torch.eye(mu_law.CODES)[logits.argmax(-1)]
    chances = (logits / temperature).softmax(-1)
    return (chances.cumsum(-1) <= uniforms[..., None]).sum(-1).clamp(max=mu_law.CODES - 1), chances


def streams_of(decoder, path, count):
    if path in ("cpu", "cuda"):
        return TensorStreams(decoder.to(path), count)
    return CompiledStreams(CompiledDecoder(decoder, path), count)


PATHS = ["float32", "int16", "cpu", pytest.param("cuda", marks=pytest.mark.gpu)]


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize(
    ("channels", "blocks", "layers", "count"), [(12, 2, 5, 1), (40, 1, 7, 7), (128, 4, 3, 13)]
)
def test_logits_equal_the_parallel_pass_past_the_receptive_field(path, channels, blocks, layers, count):
    model, frames = network(channels, blocks, layers, channels < 128, authors_code=channels == 40), 6
    assert frames * FRAME > 2 * model.config.receptive_field
    latents = latents_of(count, frames)
    codes = torch.from_numpy(np.random.default_rng(2).integers(0, 256, (count, frames * FRAME)))
    expected = model.decoder(0)(codes, torch.from_numpy(latents)).numpy()

    latents, streams = model.decoder(0).deepened(latents), streams_of(model.decoder(0), path, count)
    given_codes = codes.view(count, frames, FRAME).permute(1, 2, 0).numpy()
    found = np.concatenate([streams.logits(latents[:, frame], given_codes[frame]) for frame in range(frames)])
    np.testing.assert_allclose(found.swapaxes(0, 1), expected, atol=2e-2 if path == "int16" else 5e-5)


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("temperature", [0, 0.5, 1])
def test_each_code_is_drawn_from_the_distribution_that_the_codes_before_it_give(path, temperature):
    decoder, latents = network().decoder(0), latents_of(5, 1)
    uniforms = np.random.default_rng(3).random((FRAME, 5), np.float32)
    codes, means = (
        part.T
        for part in streams_of(decoder, path, 5).frame(decoder.deepened(latents)[:, 0], uniforms, temperature)
    )
    logits = decoder.cpu()(torch.from_numpy(codes).long(), torch.from_numpy(latents))
    expected, chances = draw(logits, torch.from_numpy(uniforms.T), temperature)
    assert (codes == expected.numpy()).mean() > (0.9 if path == "int16" else 0.99)
    assert np.isclose(means, chances @ mu_law.AMPLITUDES, atol=2e-3).mean() > 0.98


@pytest.mark.gpu
def test_the_papers_forty_layers_take_at_most_130_kernels_a_sample_and_no_wait_inside_a_frame(caplog):
    decoder = network(4, 4, 10).decoder(0)
    decoder.frame_samples = 800
    latents, uniforms = decoder.deepened(latents_of(5)), np.full((800, 5), 0.5, np.float32)
    streams = streams_of(decoder, "cuda", 5)
    with counted():  # which skips the test on a real GPU
        streams.frame(latents, uniforms[:32], 1.0)
    with counted() as counts:
        streams.frame(latents, uniforms, 1.0)
    assert 120 < counts.kernels / 800 <= 130 and counts.launches / 800 < 0.2, counts
    assert (counts.synchronisations, counts.copies, caplog.text) == (3, 3, "")  # latents, draws and result


def fail_to_capture(*_, **__):
    raise RuntimeError("CUDA error: no capture here")


@pytest.mark.gpu
@pytest.mark.parametrize(
    ("method", "fault", "said"),
    [
        (None, None, ""),
        ("capture_begin", fail_to_capture, "no capture here"),
        ("replay", id, "replay differs"),
    ],
)
def test_a_graph_is_checked_and_a_bad_one_gives_way_to_the_eager_path(
    monkeypatch, caplog, method, fault, said
):
    config = SamplingConfig(method="batched", stretch_seconds=0.05, overlap_seconds=0.025, weights="float32")
    expected = generate(network().decoder(0), latents_of(36), 4000, config)
    if method:
        monkeypatch.setattr(torch.cuda.CUDAGraph, method, lambda graph, *_, **__: fault(graph))
    found = generate(network().decoder(0).cuda(), latents_of(36), 4000, config)
    assert np.isclose(found, expected, atol=1e-4).mean() > 0.75
    assert said in caplog.text and ("without a CUDA graph" in caplog.text) == bool(said)


@given(st.integers(0, 99), st.floats(0.1, 4))
def test_draws_follow_the_likelihood_that_training_raises(seed, scale):
    logits = scale * torch.randn(256, generator=torch.Generator().manual_seed(seed))
    chances = (-wavenet.negative_log_likelihood(logits.expand(256, -1), torch.arange(256))).exp()
    drawn = draw(logits.expand(4000, -1), (torch.arange(4000) + 0.5) / 4000, 1.0)[0]
    assert float(chances.sum()) == pytest.approx(1, abs=1e-3)
    np.testing.assert_allclose(drawn.bincount(minlength=256) / 4000, chances, atol=1e-3)


@pytest.mark.parametrize("method", ["exact", "batched"])
def test_a_seed_decides_the_result_on_any_number_of_threads(method):
    def made(threads, seed):
        with torch_threads(threads):
            config = SamplingConfig(seed, method=method, stretch_seconds=0.1, overlap_seconds=0.05)
            return generate(network().decoder(0), latents_of(83), 4000, config)

    assert len(made(1, 0)) == 83 * FRAME
    np.testing.assert_array_equal(made(1, 0), made(2, 0))
    assert not np.array_equal(made(1, 0), made(1, 1))


@given(st.integers(1, 400), st.integers(1, 70), st.integers(0, 30), st.integers(1, 9))
def test_stretches_cover_any_length(frames, most, shortest, overlap):
    plan = Stretches.of(frames, most, shortest, overlap)
    joined = plan.joined(np.ones((plan.count, plan.length * 16), np.float32), 4000)
    assert plan.count <= most and len(joined) >= frames * 16
    np.testing.assert_allclose(joined, 1, atol=1e-5)


def test_joins_dip_neither_for_tones_out_of_phase_nor_for_noise():
    plan, random = Stretches(40, 12, 4), np.random.default_rng(0)
    tones = np.sin(2 * np.pi * (220 * np.arange(12 * 200) / 8000 + random.random((40, 1))))
    for waves in (2**0.5 * tones, random.standard_normal(tones.shape)):
        joined = plan.joined(waves.astype(np.float32), 8000)
        middles = joined[(plan.starts[1:, None] + 3) * 200 + np.arange(-55, 55)]
        assert np.square(middles).mean() == pytest.approx(1, abs=0.08)


def test_encoding_in_blocks_equals_one_pass(monkeypatch):
    model, samples = network(), 0.2 * np.random.default_rng(0).standard_normal(41 * FRAME, np.float32)
    whole = model.encoder(mu_law.to_values(mu_law.to_codes(torch.from_numpy(samples)))[None])[0]
    monkeypatch.setattr(wavenet, "_BLOCK_SAMPLES", 3 * FRAME)
    np.testing.assert_allclose(model.latents_of(samples), whole, atol=1e-6)
    assert len(model.latents_of(samples[: FRAME + 1])) == 2


@pytest.mark.parametrize("count", [1, 41 * FRAME + 7])
def test_the_integer_encoder_is_close_to_the_plain_one_on_any_number_of_threads(count):
    model, samples = network(), 0.2 * np.random.default_rng(0).standard_normal(count, np.float32)
    found = []
    for threads in (1, 3):
        with torch_threads(threads):
            found.append(encode(model, samples, SamplingConfig(method="batched")))
    np.testing.assert_array_equal(*found)
    assert 0 < np.abs(found[0] - model.latents_of(samples)).max() < 1e-3


def test_denoising_gives_expected_amplitudes_and_otherwise_each_sample_is_a_code():
    decoder, latents = network().decoder(0), latents_of(8)
    drawn, denoised = (generate(decoder, latents, 4000, SamplingConfig(denoise=on)) for on in (False, None))
    logits = decoder(mu_law.to_codes(torch.from_numpy(drawn))[None], torch.from_numpy(latents)[None])[0]
    assert np.isin(drawn, mu_law.AMPLITUDES).all()
    np.testing.assert_allclose(denoised, logits.softmax(1) @ mu_law.AMPLITUDES, atol=1e-5)
