"""Trains the transcriber on mixtures of single notes: `python -m recipes.transcriber OUT.safetensors`."""

import argparse

import numpy as np
import torch
import torch.nn.functional as F
from safetensors.torch import save_file

from recipes.note_mixtures import FRAMES, mixture
from timbreworks.hardware import keep_freed_memory
from timbreworks.transcription.network import Transcriber, log_spectra

MIXTURES, VALIDATION_MIXTURES = 3000, 64
STEPS, BATCH_SIZE, CROP_FRAMES = 5000, 8, 96
CREDITS = (
    "Trained on synthetic tones, and on the notes of tonejs-instruments (CC BY 3.0), edited by "
    "N. P. Brosowsky from Versilian Studios, Karoryfer Samples, and the Freesound users flcellogrl "
    "and quartertone."
)


def examples(seeds: range) -> tuple[torch.Tensor, torch.Tensor]:
    spectra, labels = [], []
    for seed in seeds:
        wave, notes = mixture(seed)
        # A passage of a real recording may be far from the level of the whole.
        gain = 10 ** (np.random.default_rng([seed, 1]).uniform(-18, 5) / 20)
        spectra.append(log_spectra(gain * torch.from_numpy(wave)).half())
        labels.append(torch.from_numpy(notes).half())
    return torch.stack(spectra), torch.stack(labels)


def loss_of(logits: torch.Tensor, labels: torch.Tensor) -> torch.Tensor:
    """Onsets are rare, so they weigh more."""
    sounding = F.binary_cross_entropy_with_logits(logits[:, 0], labels[:, 0], pos_weight=torch.tensor(1.5))
    beginning = F.binary_cross_entropy_with_logits(logits[:, 1], labels[:, 1], pos_weight=torch.tensor(3.0))
    return sounding + 1.5 * beginning


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output")
    output = parser.parse_args().output
    keep_freed_memory()
    torch.manual_seed(0)
    spectra, labels = examples(range(MIXTURES))
    held_spectra, held_labels = examples(range(MIXTURES, MIXTURES + VALIDATION_MIXTURES))
    network = Transcriber().to(memory_format=torch.channels_last)
    torch.nn.init.constant_(network.head.bias, -4)
    optimiser = torch.optim.AdamW(network.parameters(), betas=(0.9, 0.98), weight_decay=0.01)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, 8e-3, STEPS, pct_start=0.1, cycle_momentum=False
    )
    for step in range(1, STEPS + 1):
        rows, first = torch.randint(MIXTURES, [BATCH_SIZE]), int(torch.randint(FRAMES - CROP_FRAMES, []))
        crop = slice(first, first + CROP_FRAMES)
        loss = loss_of(network(spectra[rows, crop].float()), labels[rows, :, crop].float())
        optimiser.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 0.3)
        optimiser.step()
        schedule.step()
        if step % 250 == 0:
            with torch.no_grad():
                logits = network(held_spectra.float())
            found, wanted = logits[:, 0] > 0, held_labels[:, 0] > 0.5
            f1 = 2 * (found & wanted).sum() / (found.sum() + wanted.sum())
            print(
                f"step {step}: val_loss {loss_of(logits, held_labels.float()):.4f}, F1 {f1:.3f}", flush=True
            )
            weights = {name: tensor.contiguous() for name, tensor in network.state_dict().items()}
            save_file(weights, output, {"format_version": "1", "credits": CREDITS})


if __name__ == "__main__":
    main()
