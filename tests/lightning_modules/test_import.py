"""The published files are not at hand. These are written from their description, with random weights."""

import argparse
import os
import shutil
from pathlib import PosixPath

import numpy as np
import pytest
import torch
import torch.nn.functional as F

import timbreworks
from cluster import train
from timbreworks.audio.synthetic import melody
from timbreworks.generation.sampling import SamplingConfig, encode, generate
from timbreworks.runs.model_file import read_description

POOL, LATENTS, ENCODER, RESIDUAL, SKIP = 40, 5, 6, 4, 7
ENCODER_DILATIONS, DILATIONS = [1, 2] * 3, [1, 2, 4] * 4
DOMAINS = ["Bach_Solo_Cello", "Beethoven_Solo_Piano"]


def random_state(shapes, seed):
    random, state = torch.Generator().manual_seed(seed), {}
    for name, shape in shapes.items():
        state[f"{name}.weight"] = torch.randn(shape, generator=random) / (shape[1] * shape[2]) ** 0.5
        state[f"{name}.bias"] = 0.3 * torch.randn(shape[0], generator=random)
    return state


def checkpoint(number, encoder_seed=0):
    encoder = {"start": (ENCODER, 1, 3), "conv_1x1": (LATENTS, ENCODER, 1)}
    for layer in range(len(ENCODER_DILATIONS)):
        encoder[f"dilated_convs.{layer}.dilated_conv"] = ENCODER, ENCODER, 3
        encoder[f"dilated_convs.{layer}.conv_1x1"] = ENCODER, ENCODER, 1
    decoder = {"first_conv": (RESIDUAL, 1, 2), "skip_conv": (SKIP, RESIDUAL, 1), "fc": (SKIP, SKIP, 1)}
    decoder |= {"condition": (SKIP, LATENTS, 1), "logits": (256, SKIP, 1)}
    for layer in range(len(DILATIONS)):
        decoder[f"layers.{layer}.causal"] = 2 * RESIDUAL, RESIDUAL, 2
        decoder[f"layers.{layer}.condition"] = 2 * RESIDUAL, LATENTS, 1
        decoder[f"layers.{layer}.residual"] = RESIDUAL, RESIDUAL, 1
        decoder[f"layers.{layer}.skip"] = SKIP, RESIDUAL, 1
    states = {
        "encoder_state": random_state(encoder, encoder_seed),
        "decoder_state": random_state(decoder, 1 + number),
    }
    return states | {
        "dataset": number,
        "model_optimizer_state": {"state": {}, "param_groups": [{"lr": 1e-3}]},
    }


def save(content, file):
    torch.save(content, file, _use_new_zipfile_serialization=False)  # as PyTorch 1.0 did


@pytest.fixture
def published(tmp_path):
    (folder := tmp_path / "download" / "pretrained_musicnet").mkdir(parents=True)
    data = [PosixPath("musicnet/preprocessed", name) for name in DOMAINS]
    arguments = argparse.Namespace(data=data, blocks=4, layers=3, encoder_layers=2, encoder_pool=POOL)
    save([arguments, 99], folder / "args.pth")
    for number in range(len(DOMAINS)):
        save(checkpoint(number), folder / f"lastmodel_{number}.pth")
    return folder


def reference(states, wave):
    """The authors' network, plainly: the codes, the latents (frames, any) and the logits (samples, 256)."""

    def conv(part, name, input, dilation=1):
        weight, bias = (states[f"{part}_state"][f"{name}.{each}"] for each in ("weight", "bias"))
        reach = dilation * (weight.shape[2] - 1)
        padding = (reach // 2, reach // 2) if part == "encoder" else (reach, 0)
        return F.conv1d(F.pad(input, padding), weight, bias, dilation=dilation)

    companded = np.sign(wave) * np.log1p(255 * np.abs(wave)) / np.log(256)
    codes = torch.from_numpy(np.floor((companded + 1) / 2 * 255)).long()
    values = codes[None] / 255 - 0.5
    hidden = conv("encoder", "start", values)
    for layer, dilation in enumerate(ENCODER_DILATIONS):
        mixed = conv("encoder", f"dilated_convs.{layer}.dilated_conv", hidden, dilation).relu()
        hidden = hidden + conv("encoder", f"dilated_convs.{layer}.conv_1x1", mixed)
    latents = F.avg_pool1d(conv("encoder", "conv_1x1", hidden), POOL)

    spread, hidden = latents.repeat_interleave(POOL, 1), conv("decoder", "first_conv", F.pad(values, (1, -1)))
    skips = conv("decoder", "skip_conv", hidden)
    for layer, dilation in enumerate(DILATIONS):
        at = f"layers.{layer}"
        mixed = conv("decoder", f"{at}.causal", hidden, dilation) + conv("decoder", f"{at}.condition", spread)
        gated = mixed[:RESIDUAL].sigmoid() * mixed[RESIDUAL:].tanh()
        hidden, skips = (
            hidden + conv("decoder", f"{at}.residual", gated),
            skips + conv("decoder", f"{at}.skip", gated),
        )
    head = conv("decoder", "fc", skips.relu()) + conv("decoder", "condition", spread)
    return codes, latents.T, conv("decoder", "logits", head.relu()).T


def test_an_imported_run_is_the_authors_network(cli, published, tmp_path):
    command = ("import", "music-translation", published.parent, "-o", tmp_path / "run")
    assert "non-commercial" in cli(*command).out and cli(*command, "--json").json["domains"] == DOMAINS
    translator = timbreworks.load(tmp_path / "run")
    model, wave = translator.model, melody("reed", [60], [1]).at_rate(16000)[500 : 500 + 5 * POOL] / 20
    for number in range(len(DOMAINS)):
        codes, latents, logits = reference(checkpoint(number), wave)
        assert torch.equal(model.codec.to_codes(torch.from_numpy(wave)), codes)
        torch.testing.assert_close(model(codes[None], number)[0], logits, atol=1e-4, rtol=0)
    np.testing.assert_allclose(encode(model, wave, SamplingConfig(method="batched")), latents, atol=5e-3)

    # It hears the input at its own level, and its codes are decoded about 128.
    drawn = generate(model.decoder(1), model.latents_of(wave), 16000, SamplingConfig())
    assert np.corrcoef(translator.translate((wave, 16000), DOMAINS[1]).samples, drawn)[0, 1] > 0.999
    codes = 128 + 128 * np.sign(drawn) * np.log1p(255 * np.abs(drawn)) / np.log(256)
    np.testing.assert_allclose(codes, codes.round(), atol=1e-3)


def test_an_imported_run_is_listed_and_extended_and_keeps_its_licence(cli, published, corpus, pair, tmp_path):
    run, wider = tmp_path / "run", tmp_path / "wider"
    (published / "lastmodel_1.pth").unlink()
    save(checkpoint(0), published / "bestmodel_0.pth")
    save(checkpoint(1, encoder_seed=7), published / "bestmodel_1.pth")
    outcome = cli("import", "music-translation", published, "-o", run, "--domains", "cello, piano")
    assert "cello, piano" in outcome.out and "bestmodel_1.pth has another encoder" in outcome.err
    assert [(row["status"], row["problem"]) for row in cli("runs", "list", run, "--json").json["runs"]] == [
        ("finished", None)
    ]
    assert "CC BY-NC" in cli("translate", run, pair[0], "--to", "piano", "-o", tmp_path / "out.wav").err
    brief = {"trainer.max_steps": 1, "data.batch_size": 1, "data.validation_share": 0, "data.domains": "bell"}
    train("translator", corpus / "bell", wider, add_to=run, **brief)
    description = read_description(wider)
    assert description["domains"] == ["cello", "piano", "bell"] and "CC BY-NC" in description["licence"]


class Trap:
    def __init__(self, folder):
        self.folder = folder

    def __reduce__(self):
        return os.mkdir, (str(self.folder),)


@pytest.mark.parametrize("file", ["args.pth", "lastmodel_1.pth"])
def test_no_pickled_code_is_run(cli, published, tmp_path, file):
    save([Trap(tmp_path / "sprung")], published / file)
    assert cli("import", "music-translation", published, "-o", tmp_path / "run").is_refusal(file, "mkdir")
    assert not (tmp_path / "sprung").exists() and not (tmp_path / "run").exists()


def test_what_cannot_be_imported_is_refused_before_anything_is_written(
    cli, published, translator_run, tmp_path
):
    def attempt(*words, folder=published, run=tmp_path / "run"):
        return cli("import", "music-translation", folder, "-o", run, *words)

    assert attempt(folder=tmp_path / "gone").is_refusal("does not exist")
    assert attempt("--checkpoints", "best").is_refusal("no bestmodel_N.pth")
    assert attempt("--domains", "a,a").is_refusal("2 different names")
    assert attempt(run=translator_run).is_refusal("other settings")
    second = published / "lastmodel_1.pth"
    for name, tensor, cause in [
        ("layers.3.skip.weight", None, "layers.3.skip"),
        ("layers.3.causal.weight", torch.zeros(2 * RESIDUAL, RESIDUAL, 3), "kernels of 2"),
        ("layers.3.condition.weight", torch.zeros(2 * RESIDUAL, 9, 1), "do not fit"),
        ("logits.weight", torch.full((256, SKIP, 1), torch.nan), "finite"),
    ]:
        states = checkpoint(1)
        states["decoder_state"] = {
            k: v for k, v in (states["decoder_state"] | {name: tensor}).items() if v is not None
        }
        save(states, second)
        assert attempt().is_refusal(second.name, cause)
    for content in (b"", b"<html>Not found</html>", second.read_bytes()[:5000]):
        second.write_bytes(content)
        assert attempt().is_refusal(second.name, "cut off")
    shutil.copytree(published, published.with_name("other"))
    assert attempt(folder=published.parent).is_refusal("several trainings")
    assert not (tmp_path / "run").exists()

    second.unlink()
    (published / "args.pth").unlink()
    assert attempt("--json").json["domains"] == ["0"]
    save(checkpoint(5), published / "lastmodel_0.pth")
    assert attempt().is_refusal("holds other weights")
