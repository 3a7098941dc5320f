"""A step of the `paper` translator on two CPU ranks: its own gradient exchange, beside DDP's.

Segments are short, so that the exchange is not lost in the arithmetic. Run it with loopback only.
"""

import tempfile
import time
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from benchmarks.measuring import print_table
from lightning_modules.distributed import GradientAverager
from lightning_modules.translator.task import TRANSLATOR
from timbreworks.models.wavenet import TranslatorNetwork

DOMAINS, STEPS = 6, 12


def rank_main(rank: int, store: str) -> None:
    torch.set_num_threads(1)
    dist.init_process_group("gloo", store=dist.FileStore(store, 2), rank=rank, world_size=2)
    config = TRANSLATOR.resolve("paper").model
    ours, other = TranslatorNetwork(config, DOMAINS), TranslatorNetwork(config, DOMAINS)
    wrapped = DistributedDataParallel(other, find_unused_parameters=True)
    codes, averager = torch.randint(256, (1, config.frame_samples)), GradientAverager(ours.parameters())

    def timed(model: torch.nn.Module, exchange: Any, domain: int) -> np.ndarray:
        dist.barrier()
        began = np.array([time.perf_counter(), time.process_time()])
        model.zero_grad()
        with exchange:
            model(codes, domain).mean().backward()
        return np.array([time.perf_counter(), time.process_time()]) - began

    ways = ((wrapped, nullcontext()), (ours, averager))
    seconds = np.array([[timed(*way, step % DOMAINS) for way in ways] for step in range(STEPS)])
    sent = [p.nbytes for p in other.parameters()], [p.nbytes for p in ours.parameters() if p.grad is not None]
    if rank == 0:
        rows = zip(("DDP", "Ours"), sent, np.median(seconds[2:], axis=0).tolist(), strict=True)
        header = ["Exchange", "All-reduced, MB", "Step, s", "CPU time, s"]
        print_table(header, [[name, sum(sizes) / 1e6, *times] for name, sizes, times in rows])
    dist.destroy_process_group()


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        torch.multiprocessing.spawn(rank_main, (str(Path(scratch, "store")),), nprocs=2)


if __name__ == "__main__":
    main()
