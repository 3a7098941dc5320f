import sys

import huggingface_hub
import numpy as np
import pytest
import safetensors.torch
import torch
import torch.nn.functional as F
import transformers

import timbreworks
from cluster import train
from timbreworks import InputError
from timbreworks.audio.synthetic import melody, random_melody
from timbreworks.models import auditory
from timbreworks.optimisation.config import TEXTURE, TRANSFER, ExtractorConfig
from timbreworks.optimisation.extractors.classifier import ClassifierBody
from timbreworks.optimisation.extractors.published import SoundNet, Vgg19

CONTENT, STYLE = melody("flute", [60, 67], [2, 2]), random_melody("reed", 2, seed=3)
SHORT = {"optim.steps": 2, "optim.line_search": True, "phase.iterations": 2}
VGG_CONVS = (0, 2, 5, 7, 10, 12, 14, 16, 19, 21, 23, 25, 28, 30, 32, 34)
VGG_WIDTHS = (3, 64, 64, 128, 128, *[256] * 4, *[512] * 8)
SOUNDNET = [(16, 64, 8), (32, 32, 8), (64, 16, 1), (128, 8, 1), (256, 4, 4), (512, 4, 1), (1024, 4, 1)]


def assert_steps(result):
    assert len(result.samples) == len(CONTENT.samples) and np.isfinite(result.samples).all()
    assert result.losses[0][-1] < result.losses[0][0]


def transfer(**extractor):
    return timbreworks.transfer(CONTENT, STYLE, start="content", extractor=extractor, **SHORT)


def shrunk(preset):
    small_picture = {
        "representation.n_fft": 128,
        "representation.hop_samples": 64,
        "representation.sample_rate": 4000,
    }
    return (
        SHORT
        | {"extractor.filters": 12, "extractor.random": True}
        | (small_picture if "vgg" in preset else {})
    )


@pytest.mark.parametrize("preset", TRANSFER.presets)
def test_every_transfer_preset_steps(preset):
    assert_steps(timbreworks.transfer(CONTENT, STYLE, preset=preset, **shrunk(preset)))


@pytest.mark.parametrize("preset", TEXTURE.presets)
def test_every_texture_preset_steps(preset):
    assert_steps(timbreworks.texture([STYLE, CONTENT], seconds=1, preset=preset, **shrunk(preset)))


@pytest.mark.parametrize("orientation", ["frequency", "time", "2d"])
@pytest.mark.parametrize("kernel", [1, 4, 11])
def test_three_stacks_work_in_each_orientation_and_width(orientation, kernel):
    assert_steps(transfer(name="three_stack", filters=4, kernel=kernel, orientation=orientation))


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("compact", {}),
        ("six_layer", {"seconds": 1.1, "spectrogram.frequency": "linear"}),
        ("three_stack", {"spectrogram.frequency": "log", "spectrogram.bands": 300}),
        ("three_stack", {"seconds": 2, "spectrogram.frequency": "linear", "network.orientation": "time"}),
        ("three_stack", {"seconds": 0.4, "network.orientation": "time"}),
    ],
)
def test_a_trained_run_is_an_extractor(dataset, tmp_path, name, model):
    train(
        "classifier",
        dataset,
        tmp_path,
        preset="tiny",
        model=model | {"network.name": name},
        trainer={"max_steps": 2},
    )
    content = melody("flute", [60, 67], [2, 3]) if name == "six_layer" else CONTENT
    result = timbreworks.transfer(
        content,
        content if name == "six_layer" else STYLE,
        start="noise",
        extractor={"name": name, "weights": tmp_path},
        **SHORT,
    )
    assert len(result.samples) == len(content.samples) and result.losses[0][-1] < result.losses[0][0]
    stored = safetensors.torch.load_file(tmp_path / "model.safetensors")["network.body.conv1.weight"]
    for random in (False, True):
        body = ClassifierBody(
            ExtractorConfig(name, weights=str(tmp_path), random=random), 32, 64
        ).network.body
        assert torch.equal(body.conv1.weight, stored) != random


def test_weights_of_another_network_name_the_right_one(trained_run):
    with pytest.raises(InputError, match=r"extractor\.name=compact"):
        transfer(name="three_stack", weights=trained_run)
    with pytest.raises(InputError, match=r"takes no extractor\.weights"):
        transfer(weights=trained_run)


@pytest.fixture(scope="module")
def vgg_weights():
    torch.manual_seed(0)
    weights = {"head.fc.bias": torch.zeros(1000)}
    for at, inputs, outputs in zip(VGG_CONVS, VGG_WIDTHS, VGG_WIDTHS[1:], strict=False):
        weights[f"features.{at}.weight"] = torch.randn(outputs, inputs, 3, 3) / (4 * inputs) ** 0.5
        weights[f"features.{at}.bias"] = torch.randn(outputs) / 10
    return weights


@pytest.mark.parametrize("source", ["safetensors", "torch", "hub"])
def test_vgg_loads_the_published_layout(vgg_weights, tmp_path, monkeypatch, source):
    path = tmp_path / "weights"
    (torch.save if source == "torch" else safetensors.torch.save_file)(vgg_weights, path)
    files = {("timm/vgg19.tv_in1k", "model.safetensors"): path}
    monkeypatch.setattr(huggingface_hub, "hf_hub_download", lambda *name: files[name])
    given = {"hub": "timm/vgg19.tv_in1k"} if source == "hub" else {"weights": str(path)}

    picture = torch.rand(32, 64)
    mean, deviation = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[..., None, None]
    expected = (picture - mean) / deviation
    for at in VGG_CONVS:
        expected = F.conv2d(
            expected, *(vgg_weights[f"features.{at}.{p}"] for p in ("weight", "bias")), padding=1
        ).relu()
        expected = F.max_pool2d(expected, 2) if at in (2, 7, 16, 25, 34) else expected
    found = Vgg19(ExtractorConfig("vgg19", **given), 32, 64)(picture, ["pool5"])["pool5"]
    torch.testing.assert_close(found, expected.flatten(1).T, atol=1e-4, rtol=1e-4)


def test_soundnet_loads_the_published_layout(tmp_path):
    torch.manual_seed(0)
    wave, weights = torch.randn(10 * 22050) / 10, {}

    def conv(name, signal, outputs, kernel, padding):
        weights[f"{name}.weight"] = (
            torch.randn(outputs, signal.shape[1], kernel, 1) / (signal.shape[1] * kernel) ** 0.5
        )
        weights[f"{name}.bias"] = torch.randn(outputs)
        return F.conv2d(signal, weights[f"{name}.weight"], weights[f"{name}.bias"], (2, 1), (padding, 0))

    signal = 256 * wave[None, None, :, None]
    for n, (outputs, kernel, pooling) in enumerate(SOUNDNET, start=1):
        norm = {part: torch.rand(outputs) + 0.5 for part in ("running_mean", "running_var", "weight", "bias")}
        weights |= {f"conv{n}.1.{part}": tensor for part, tensor in norm.items()}
        signal = F.batch_norm(conv(f"conv{n}.0", signal, outputs, kernel, kernel // 2), **norm).relu()
        signal = F.max_pool2d(signal, (pooling, 1))
    expected = torch.cat([conv("conv8.0", signal, 1000, 8, 0), conv("conv8_2.0", signal, 401, 8, 0)], dim=1)
    torch.save(weights, tmp_path / "sound8.pth")
    extractor = SoundNet(ExtractorConfig("soundnet", weights=str(tmp_path / "sound8.pth")), 1, 1).eval()
    torch.testing.assert_close(
        extractor(wave, ["conv8"])["conv8"], expected[0, :, :, 0].T, atol=1e-3, rtol=1e-3
    )


@pytest.mark.parametrize("name", ["vgg19", "soundnet"])
def test_published_networks_are_random_only_on_request(tmp_path, name):
    torch.save({"other": torch.zeros(1)}, tmp_path / "other.pth")
    (tmp_path / "page.pth").write_text("<html>Not found</html>")
    for weights, message in [
        (None, r"extractor\.random=true"),
        (tmp_path / "missing.pth", "Cannot read"),
        (tmp_path / "other.pth", "it lacks"),
        (tmp_path / "page.pth", "not a file of plain tensors"),
    ]:
        with pytest.raises(InputError, match=message):
            transfer(name=name, weights=weights)


LAYERS = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2, "intermediate_size": 16}
TINY_ENCODERS = {
    "resnet": {"embedding_size": 4, "hidden_sizes": [4, 8], "depths": [1, 1]},
    "vit": LAYERS,
    "wav2vec2": LAYERS | {"conv_dim": [8] * 7, "num_conv_pos_embedding_groups": 2},
    "whisper": {
        "d_model": 12,
        "encoder_layers": 1,
        "decoder_layers": 1,
        "encoder_ffn_dim": 8,
        "decoder_ffn_dim": 8,
    },
}


def saved_encoder(kind, folder, **sizes):
    transformers.AutoModel.from_config(transformers.AutoConfig.for_model(kind, **sizes)).save_pretrained(
        folder
    )
    return folder


@pytest.mark.parametrize("kind", TINY_ENCODERS)
def test_a_transformers_encoder_is_an_extractor(tmp_path, kind):
    folder = saved_encoder(kind, tmp_path, **TINY_ENCODERS[kind])
    saved, random = (transfer(name="transformers", weights=folder, random=flag) for flag in (False, True))
    assert_steps(saved)
    assert saved.losses != random.losses


def test_a_text_model_and_a_missing_extra_are_refused(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="pictures or waveforms"):
        transfer(name="transformers", weights=saved_encoder("bert", tmp_path, **LAYERS))
    monkeypatch.setitem(sys.modules, "transformers", None)
    with pytest.raises(InputError, match="hub extra"):
        transfer(name="transformers", hub="microsoft/resnet-50")


def test_a_user_adds_an_extractor_with_one_class(tmp_path, monkeypatch):
    (tmp_path / "my_extractor.py").write_text(
        "import timbreworks\n"
        "class Changes(timbreworks.Extractor):\n"
        "    def forward(self, sound, layers):\n"
        "        return {'output': sound.diff(dim=1).abs().T}\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    assert_steps(transfer(name="my_extractor:Changes"))
    with pytest.raises(InputError, match="cannot be imported"):
        transfer(name="my_extractor:Other")


def test_the_cochlear_filters_lose_no_energy():
    responses = auditory.cochlear_filters(torch.linspace(0, 10000, 3000))
    torch.testing.assert_close(responses.square().sum(0), torch.ones(3000))


def test_the_auditory_statistics_hear_a_shared_modulation():
    torch.manual_seed(0)
    noise = torch.randn(80000) / 10
    steady = auditory.AuditoryModel()(noise)
    beating = auditory.AuditoryModel()(
        noise * (1 + 0.9 * torch.sin(2 * torch.pi * 6.25 * torch.arange(80000) / 20000))
    )
    sizes = [len(steady[name]) for name in auditory.STATISTICS]
    assert sizes == [32, 32, 32, 32, 32, 189, 32 * 20, (31 + 30) * 7, 32 * 6 * 2]
    assert float(steady["band_variance"].sum()) == pytest.approx(0.01, rel=0.02)
    assert steady["band_correlation"][31:].abs().mean() < 0.05 < 0.5 < beating["band_correlation"][31:].mean()
    assert beating["modulation_power"].view(32, 20)[25].argmax() == 8  # 6.2 Hz
    assert beating["modulation_c1"].view(61, 7)[:, 2].mean() > 0.9  # the octave at 6.25 Hz
