"""A training step of the `paper` translator on one clip: its time beside the plain recipe, and its memory."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
import torch.nn.functional as F

from benchmarks.measuring import print_table
from benchmarks.plain_wavenet import PlainDecoder, PlainEncoder
from benchmarks.recordings import recording
from cluster import train
from datamodules.loading.loader import Batch
from datamodules.preparation import dataset_from
from lightning_modules.tasks import TASKS
from lightning_modules.translator.module import TranslatorModule
from lightning_modules.translator.task import TRANSLATOR
from timbreworks.audio import mu_law
from timbreworks.models.wavenet import DomainClassifier

_ONE_CLIP = {"data.batch_size": 1, "data.max_validation_clips": 1, "recompute": False}
_STEPS = 9


class TwoPasses:
    """The confusion network's update and then the autoencoder's, each with an encoder pass of its own."""

    def __init__(self) -> None:
        config = TRANSLATOR.resolve("paper").model
        self.encoder, self.decoder = PlainEncoder(config), PlainDecoder(config)
        self.confusion = DomainClassifier(config.latents, 100, 2)
        parts = ([*self.encoder.parameters(), *self.decoder.parameters()], self.confusion.parameters())
        self.optimizers = [torch.optim.Adam(parameters, 1e-3) for parameters in parts]

    def step(self, tensors: Batch) -> None:
        with torch.no_grad():
            latents = self.encoder(tensors["augmented"])
        self._optimise(
            self.optimizers[1], F.cross_entropy(self.confusion(latents.mT), torch.tensor([tensors["domain"]]))
        )
        self._optimise(self.optimizers[0], self.loss(tensors))

    def loss(self, tensors: Batch) -> torch.Tensor:
        latents, codes = self.encoder(tensors["augmented"]), mu_law.to_codes(tensors["wave"])
        told_apart = F.cross_entropy(self.confusion(latents.mT), torch.tensor([tensors["domain"]]))
        return F.cross_entropy(self.decoder(codes, latents), codes) - 0.01 * told_apart

    @staticmethod
    def _optimise(optimizer: torch.optim.Optimizer, loss: torch.Tensor) -> None:
        optimizer.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(optimizer.param_groups[0]["params"], 1)
        optimizer.step()


def step_seconds(dataset: str, run: Path) -> list[float]:
    """Medians, taken in turns inside one real training run."""
    plain, marks = TwoPasses(), []

    def plain_step(module: TranslatorModule, batch: Batch, batch_idx: int) -> None:
        began = time.perf_counter()
        plain.step(batch)
        marks.append([began, time.perf_counter()])

    with patch.multiple(TranslatorModule, on_train_batch_start=plain_step, log_media=lambda *_: None):
        train("translator", dataset, run, preset="paper", **_ONE_CLIP | {"trainer.max_steps": _STEPS})
    began, between = np.array(marks)[2:].T
    return [float(np.median(between - began)), float(np.median(began[1:] - between[:-1]))]


def kept_gb(loss_of: Any, tensors: Batch, half: bool) -> float:
    """What the forward pass keeps for the backward pass, with the weights that it holds on to."""
    storages = {}

    def note(tensor: torch.Tensor) -> torch.Tensor:
        storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(note, lambda t: t), torch.autocast("cpu", torch.half, half):
        loss_of(dict(tensors))
    return sum(storage.nbytes() for storage in storages.values()) / 1e9


def memory_rows(dataset: Any) -> Iterator[list[object]]:
    for name, recompute in (("Plain", None), ("Ours", False), ("Ours, `recompute=true`", True)):
        config = TRANSLATOR.resolve("paper", None, _ONE_CLIP | {"recompute": bool(recompute)})
        module, data = TASKS["translator"].build(config, dataset, True)
        loss_of = TwoPasses().loss if recompute is None else module.compute_losses
        yield [name, *(kept_gb(loss_of, data.batch(1), half) for half in (False, True))]


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        dataset = dataset_from(str(recording("music")), Path(scratch, "music"))
        plain, ours = step_seconds(dataset.location, Path(scratch, "run"))
        print_table(["Two passes, s", "Ours, s", "Times as fast"], [[plain, ours, plain / ours]])
        print_table(["Activations of one clip", "fp32, GB", "fp16, GB"], memory_rows(dataset))


if __name__ == "__main__":
    main()
