"""A step of the `paper` translator on two CPU ranks: its own gradient exchange, beside DDP's.

Segments are short, so that the exchange is not lost in the arithmetic. Run it with loopback only.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from benchmarks.measuring import print_table
from lightning_modules.distributed import averaging_gradients
from lightning_modules.translator.task import TRANSLATOR
from timbreworks.models.wavenet import TranslatorNetwork

DOMAINS, STEPS = 6, 8


def rank_main(rank: int, store: str) -> None:
    torch.set_num_threads(1)
    dist.init_process_group("gloo", store=dist.FileStore(store, 2), rank=rank, world_size=2)
    config = TRANSLATOR.resolve("paper").model
    ours, other = TranslatorNetwork(config, DOMAINS), TranslatorNetwork(config, DOMAINS)
    wrapped = DistributedDataParallel(other, find_unused_parameters=True)
    codes, seconds = torch.randint(256, (1, config.frame_samples)), []
    for step in range(STEPS):
        began = time.perf_counter()
        wrapped.zero_grad()
        wrapped(codes, step % DOMAINS).mean().backward()
        between = time.perf_counter()
        ours.zero_grad()
        with averaging_gradients(ours.parameters()):
            ours(codes, step % DOMAINS).mean().backward()
        seconds.append([between - began, time.perf_counter() - between])
    sent = [p.nbytes for p in other.parameters()], [p.nbytes for p in ours.parameters() if p.grad is not None]
    if rank == 0:
        rows = zip(("DDP", "Ours"), sent, np.median(seconds[2:], axis=0), strict=True)
        print_table(["Exchange", "All-reduced, MB", "Step, s"], [[n, sum(b) / 1e6, s] for n, b, s in rows])
    dist.destroy_process_group()


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        torch.multiprocessing.spawn(rank_main, (str(Path(scratch, "store")),), nprocs=2)


if __name__ == "__main__":
    main()
