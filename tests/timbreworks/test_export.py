import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
import yaml

import timbreworks
from cluster import train
from timbreworks.audio.read import read_clip
from timbreworks.audio.synthetic import melody
from timbreworks.runs.model_file import read_description

TUNE = melody("flute", [60, 67, 64, 72], [1, 2, 1, 2]).at_rate(44100)[: 120 * 512]
RELEASED = Path(__file__).parents[1] / "released" / "samples-1"
IN_ONNX_RUNTIME_ALONE = """
import sys, json, numpy as np
sys.modules["torch"] = sys.modules["timbreworks"] = None
import onnxruntime
session = onnxruntime.InferenceSession("model.onnx")
shapes = {port.name: port.shape for port in session.get_inputs() + session.get_outputs()}
state, made = np.zeros(shapes["state"], np.float32), []
for block in np.load("in.npy").reshape(-1, *shapes["audio"]):
    audio, state = session.run(["audio_out", "state_out"], {"audio": block, "state": state})
    made.append(audio[0])
np.save("out.npy", np.concatenate(made))
print(json.dumps([shapes, session.get_modelmeta().custom_metadata_map, bool(np.isfinite(state).all())]))
"""


def test_a_timbre_model_streams_in_onnx_runtime_alone(cli, tmp_path):
    report = cli("export", "violin", "-o", tmp_path / "model.onnx", "octaves=1", "--json").json
    awkward = np.repeat([np.nan, np.inf, 1e30, 1e-42, 0], [512, 512, 512, 512, 50 * 512])
    np.save(tmp_path / "in.npy", np.concatenate([TUNE, awkward]).astype(np.float32))
    printed = subprocess.check_output([sys.executable, "-c", IN_ONNX_RUNTIME_ALONE], cwd=tmp_path)
    (shapes, metadata, is_finite), made = json.loads(printed), np.load(tmp_path / "out.npy")

    assert shapes["audio"] == shapes["audio_out"] == [1, 512] and shapes["state"] == shapes["state_out"]
    facts = [int(metadata[name]) for name in ("sample_rate", "block_samples", "latency_samples")]
    assert facts == [44100, 512, report["latency_samples"]] and "Brosowsky" in metadata["credits"]
    wanted = timbreworks.load("violin").resynth(TUNE, sample_rate=44100, octaves=1).samples[: -facts[2]]
    np.testing.assert_allclose(made[facts[2] : len(TUNE)], wanted, atol=1e-4)
    assert is_finite and np.abs(made).max() < 1 and not made[-5000:].any()
    assert str(Path(timbreworks.__file__).parent).encode() not in (tmp_path / "model.onnx").read_bytes()


def test_a_classifier_gives_its_probabilities_in_onnx_runtime(dataset, corpus, tmp_path):
    train(
        "classifier",
        dataset,
        tmp_path / "run",
        preset="tiny",
        **{"model.texture_share": 0.5, "trainer.max_steps": 20},
    )
    timbreworks.export(tmp_path / "run", tmp_path / "model.ONNX")
    session = onnxruntime.InferenceSession(tmp_path / "model.ONNX")
    metadata, classifier = session.get_modelmeta().custom_metadata_map, timbreworks.load(tmp_path / "run")
    for file in sorted(corpus.glob("*/*"))[::13]:
        audio = read_clip(file).at_rate(int(metadata["sample_rate"]))[None]
        found = dict(
            zip(json.loads(metadata["classes"]), session.run(None, {"audio": audio})[0][0], strict=True)
        )
        assert found == pytest.approx(classifier.classify(file), abs=1e-3)


def test_torchscript_keeps_its_state_for_buffers_of_any_size(timbre_run, tmp_path):
    timbreworks.export(timbre_run, tmp_path / "model.ts")
    wanted = timbreworks.load(timbre_run).model(torch.from_numpy(np.stack([TUNE, TUNE[::-1]])))[0]
    for size, delay in ((2048, 0), (192, 512)):
        module = torch.jit.load(tmp_path / "model.ts")
        assert module.forward_params.tolist() == [1, 1, 1, 1]
        module(torch.zeros(1, 1, 512))  # a host may try it before it knows the number of voices
        buffers = torch.from_numpy(np.stack([TUNE, TUNE[::-1]]))[:, None].split(size, 2)
        with torch.inference_mode():
            made = torch.cat([module(buffer) for buffer in buffers], 2)
        torch.testing.assert_close(made[:, 0, delay:], wanted[:, : len(TUNE) - delay], atol=1e-4, rtol=0)
    alone = "import sys, torch; sys.modules['timbreworks'] = None; "
    alone += "torch.jit.load('model.ts')(torch.ones(1, 1, 512))"
    subprocess.run([sys.executable, "-c", alone], cwd=tmp_path, check=True)


def test_an_export_that_differs_from_the_model_is_not_written(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(torch.jit, "load", lambda file: lambda audio: audio)
    outcome = cli("export", "flute", "-o", tmp_path / "model.ts")
    assert outcome.code == 1 and "differs from the model" in outcome.err and not list(tmp_path.iterdir())


def test_one_file_stands_in_for_its_run(
    cli, trained_run, timbre_run, translator_run, dataset, pair, tmp_path
):
    files = {run: tmp_path / f"{run.name}.safetensors" for run in (trained_run, timbre_run, translator_run)}
    for run, file in files.items():
        timbreworks.export(run, file)
        assert read_description(file)["settings"]["trainer"]["max_steps"] > 1
        assert str(tmp_path.parent).encode() not in file.read_bytes()

    def both(command, run, *words):
        for source in (run, files[run]):
            report = cli(command, source, *words, "--json").json
            yield report | {"picture": None}, "-o" in words and words[-1].read_bytes()

    out = ("-o", tmp_path / "out.wav")
    for first, second in (
        both("classify", trained_run, pair[0]),
        both("evaluate", trained_run, "--data", dataset),
        both("resynth", timbre_run, pair[0], *out),
        both("translate", translator_run, pair[0], "--to", "reed", *out),
    ):
        assert first == second
    assert cli("evaluate", files[timbre_run]).is_refusal(files[timbre_run], "--data")
    assert cli("runs", "show", files[timbre_run], "--json").json["kind"] == "timbre"


def test_a_released_model_is_shared_but_does_not_stream(cli, pair, tmp_path):
    run = shutil.copytree(RELEASED / "runs" / "timbre", tmp_path / "run")
    timbreworks.export(run, tmp_path / "old.safetensors")
    made = [
        timbreworks.load(source).resynth(pair[0]).samples for source in (run, tmp_path / "old.safetensors")
    ]
    np.testing.assert_array_equal(*made)
    assert cli("export", run, "-o", tmp_path / "old.onnx").is_refusal(
        "model.coding=partials", "default preset"
    )
    assert cli("resynth", run, pair[0], "-o", tmp_path / "out.wav", "octaves=1").is_refusal(
        "shift by octaves"
    )
    with pytest.raises(timbreworks.InputError, match="cannot be streamed"):
        timbreworks.load(run).stream()


def test_a_card_gives_the_record_and_keeps_text_as_text(cli, timbre_run, tmp_path):
    credits = "``Ann`` <img src=x>\n# [link](x)"
    words = ("-o", tmp_path / "my sax.safetensors", "--card", tmp_path / "README.md", "licence=CC-BY-4.0")
    assert cli("export", timbre_run, *words, f"credits={credits}").code == 0
    _, header, card = (tmp_path / "README.md").read_text().split("---\n", 2)
    assert yaml.safe_load(header)["license"] == "cc-by-4.0"
    assert "- Credits: ``` ``Ann`` <img src=x> # [link](x) ```\n" in card
    assert (
        "- Steps trained: `240`" in card and "`val_loss`" in card and "resynth 'my sax.safetensors'" in card
    )
    timbreworks.export(words[1], tmp_path / "again.safetensors", credits="Bo")
    assert read_description(tmp_path / "again.safetensors")["credits"] == f"{credits}; Bo"


def test_what_cannot_be_exported_is_refused_with_the_reason(cli, trained_run, translator_run, tmp_path):
    def export(run, name, *words):
        return cli("export", run, "-o", tmp_path / name, *words)

    assert export(translator_run, "a.onnx").is_refusal("a translator needs", "as .safetensors")
    assert export(trained_run, "a.ts").is_refusal("nn~", ".onnx or .safetensors")
    assert export("flute", "a.pt").is_refusal("extension")
    assert export("flute", "a.safetensors", "octaves=1").is_refusal("`resynth`")
    assert export("flute", "a.ts", "--card", tmp_path / "a.ts").is_refusal(".md")
    assert export("fluet", "a.ts").is_refusal("fluet", "flute, saxophone")
    assert cli("export", trained_run, "-o", trained_run / "model.safetensors").is_refusal("never overwritten")
    assert not list(tmp_path.iterdir())
