"""ONNX files that hold all the signal processing, checked in ONNX Runtime."""

import json
import logging
import warnings
from typing import Any

import numpy as np
import torch
from torch import nn

from timbreworks.exporting.blocks import BlockStep, checked_difference, probe
from timbreworks.models.clip_classifier import ClipClassifier
from timbreworks.models.harmonic.model import HarmonicAutoencoder, PlayConfig
from timbreworks.progress import log
from timbreworks.trained.classifier import Classifier

_OPSET = 20


def timbre_onnx(
    model: HarmonicAutoencoder, config: PlayConfig, about: dict[str, Any]
) -> tuple[bytes, dict[str, Any]]:
    step = BlockStep(model, config)
    names = {"input_names": ["audio", "state"], "output_names": ["audio_out", "state_out"]}
    data, session = _exported(step, step.examples(), about | step.facts(), **names)
    state = step.examples()[1].numpy()

    def play(block: np.ndarray) -> np.ndarray:
        nonlocal state
        made, state = session.run(None, {"audio": block, "state": state})
        return made

    return data, step.facts() | {"largest_difference": step.checked(play)}


def classifier_onnx(classifier: Classifier, about: dict[str, Any]) -> tuple[bytes, dict[str, Any]]:
    model, rate = classifier.model, classifier.model.config.spectrogram.sample_rate
    facts: dict[str, Any] = {"sample_rate": rate, "classes": classifier.classes}
    audio = probe(rate)
    clips = [audio[: rate // 3], np.tile(audio, 2), np.resize(audio, 11 * rate)]
    data, session = _exported(
        _OneRow(ClipClassifier(model)).eval(),
        (torch.from_numpy(clips[-1])[None],),
        about | facts,
        optimize=False,  # it would take floors such as 1e-20 under a logarithm for zero, and drop them
        input_names=["audio"],
        output_names=["probabilities"],
        dynamic_shapes=({1: "samples"},),
    )
    found = np.concatenate([session.run(None, {"audio": clip[None]})[0] for clip in clips])
    wanted = np.stack([model.probabilities(clip).numpy() for clip in clips])
    return data, facts | {"largest_difference": checked_difference(found, wanted)}


class _OneRow(nn.Module):
    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, audio: torch.Tensor) -> torch.Tensor:
        return self.module(audio[0])[None]


def _exported(
    module: nn.Module, examples: tuple[torch.Tensor, ...], metadata: dict[str, Any], **options: Any
) -> tuple[bytes, Any]:
    """The file's bytes, and a session of them."""
    import onnxruntime
    import onnxscript.optimizer

    log.info("Converting to ONNX.")
    for name in ("torch.onnx", "onnxscript", "onnx_ir"):  # they speak of their own passes
        logging.getLogger(name).setLevel(logging.ERROR)
    with warnings.catch_warnings(action="ignore"):
        program: Any = torch.onnx.export(module, examples, opset_version=_OPSET, verbose=False, **options)
        onnxscript.optimizer.fold_constants(program.model)
        onnxscript.optimizer.remove_unused_nodes(program.model)
    proto = program.model_proto
    for part in (
        proto.graph,
        *proto.graph.node,
        *proto.graph.value_info,
        *proto.graph.input,
        *proto.graph.output,
    ):
        del part.metadata_props[:]  # stack traces, with the paths of the machine that exported it
    for key, value in metadata.items():
        proto.metadata_props.add(key=key, value=value if isinstance(value, str) else json.dumps(value))
    data, settings = proto.SerializeToString(), onnxruntime.SessionOptions()
    settings.intra_op_num_threads, settings.log_severity_level = 1, 3
    return data, onnxruntime.InferenceSession(data, settings, providers=["CPUExecutionProvider"])
