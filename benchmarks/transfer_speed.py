"""One loss-and-gradient evaluation, and the whole default command, against plain autograd."""

import statistics
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch.utils.flop_counter import FlopCounterMode

import timbreworks
from benchmarks.measuring import median_seconds, print_table, run_command
from benchmarks.recordings import excerpt
from timbreworks.audio.clip import Clip
from timbreworks.audio.write import write_clip
from timbreworks.optimisation.config import TRANSFER
from timbreworks.optimisation.extractors.shallow import Shallow, random_filters
from timbreworks.optimisation.spectrogram.loss import Content, FeatureModel, Loss, Style
from timbreworks.optimisation.spectrogram.reference import PlainLoss
from timbreworks.optimisation.spectrogram.representation import Representation

FILTERS, KERNEL, PLAIN_EVALUATIONS, PEAK_SIZE = 4096, 11, 500, 3072


def evaluations() -> tuple[Callable[[], torch.Tensor], Callable[[], torch.Tensor]]:
    """Plain and tuned, with the same filters at the same point. Each returns the gradient."""
    config = TRANSFER.resolve("matched", overrides={"extractor": {"filters": FILTERS, "kernel": KERNEL}})
    representation = Representation(config.representation)
    waves = [representation.wave(excerpt(name)) for name in ("man", "trumpet")]
    frames, rows = representation.stft.frames(len(waves[0])), representation.stft.bins
    content, style = (representation.encode(wave, 0, frames) for wave in waves)
    torch.manual_seed(0)
    plain = PlainLoss(random_filters(FILTERS, rows, KERNEL).contiguous(), content, style, 0.1)
    torch.manual_seed(0)
    model = FeatureModel(representation, Shallow(config.sized_extractor, rows, frames), None, None)
    gathered = Style(model, waves[1:], [1.0], frames)
    tuned = Loss(config.loss, model, gathered, gathered.time_envelope(frames), Content(content, content, 0.1))

    def gradient(loss: Callable[[torch.Tensor], torch.Tensor]) -> torch.Tensor:
        point = ((content + style) / 2).contiguous().requires_grad_()
        loss(point).backward()
        return point.grad

    return lambda: gradient(plain), lambda: gradient(tuned)


def main() -> None:
    plain, tuned = evaluations()
    square = torch.randn(PEAK_SIZE, PEAK_SIZE)
    array = square.numpy()
    plain_seconds, tuned_seconds = median_seconds(plain, tuned, rounds=15)
    products = [
        median_seconds(f, rounds=7)[0] for f in (lambda: square @ square, lambda: np.matmul(array, array))
    ]
    torch_peak, numpy_peak = (2 * PEAK_SIZE**3 / seconds / 1e9 for seconds in products)
    error = float((tuned() - plain()).norm() / plain().norm())
    in_place = {torch.ops.aten.addmm_: lambda _, a, b, **__: 2 * a[0] * a[1] * b[1]}
    with FlopCounterMode(display=False, custom_mapping=in_place) as counter:
        tuned()
    rate = counter.get_total_flops() / tuned_seconds / 1e9

    baseline = PLAIN_EVALUATIONS * plain_seconds
    rows = [
        [
            "One evaluation of `matched`",
            plain_seconds,
            f"{tuned_seconds:.3f}",
            f"{plain_seconds / tuned_seconds:.1f}",
        ]
    ]
    with tempfile.TemporaryDirectory() as scratch:
        content, style, output = (Path(scratch, name) for name in ("content.wav", "style.wav", "out.wav"))
        for pair in (("sax phrase", "piano B"), ("guitar B", "trumpet"), ("man", "trumpet")):
            for path, name in zip((content, style), pair, strict=True):
                write_clip(path, Clip(excerpt(name).at_rate(44100), 44100))
            whole = statistics.median(
                run_command("transfer", content, style, "-o", output).seconds for _ in range(3)
            )
            (warm,) = median_seconds(lambda: timbreworks.transfer(content, style, output), rounds=3)
            rows.append(
                [
                    f"The command: {' as '.join(pair)}",
                    round(baseline),
                    f"{whole:.1f}",
                    round(baseline / whole),
                ]
            )
            rows.append(["The same after start-up", "", f"{warm:.1f}", ""])
    print_table(["5 s pair at 44.1 kHz", "Plain autograd, s", "Ours, s", "Times as fast"], rows)
    print(f"\nThe gradients differ by {error:.0e} of their norm.")
    print(f"Matrix products peak at {torch_peak:.0f} GFLOP/s in torch and {numpy_peak:.0f} in NumPy.")
    print(
        f"The inner loop runs at {rate:.0f} GFLOP/s: {rate / max(torch_peak, numpy_peak):.0%} of the higher."
    )


if __name__ == "__main__":
    main()
