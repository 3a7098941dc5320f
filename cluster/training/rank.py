"""The process of one rank. `cluster.training.launcher` starts it."""

import logging
import os
import sys
import time
import traceback
from concurrent.futures import ThreadPoolExecutor, wait
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist

from cluster.training.launcher import LOST_TOUCH, RankArguments
from timbreworks.errors import Stopped, TimbreworksError, describe, stopped_by
from timbreworks.files import write_json
from timbreworks.processes import receive_arguments, speed_up_start
from timbreworks.progress import show_progress
from timbreworks.runs.events import lost_another_rank, record_ending
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.logs import copied_to
from timbreworks.signals import StopRequest


def main() -> int:
    arguments, rank = RankArguments(**receive_arguments()), int(os.environ["RANK"])
    speed_up_start()
    stop = StopRequest()
    stop.listen()
    show_progress(arguments.log_level if rank == 0 else logging.ERROR)
    try:
        if arguments.run_dir:
            with copied_to(RunFolder(arguments.run_dir).log_file):
                train_rank(arguments, rank, stop)
        else:
            join(arguments, rank, stop)
            _check_all_reduce(arguments.device_type)
            _barrier(arguments.device_type)
    except Exception as error:
        if arguments.run_dir and not isinstance(error, Stopped):  # it may have come before or after the fit
            record_ending(RunFolder(arguments.run_dir), error, rank=rank)
        _report(error, rank, Path(arguments.scratch))
        return 1
    return 0


def train_rank(arguments: RankArguments, rank: int, stop: StopRequest) -> None:
    from cluster.training.trainer import fit

    join(arguments, rank, stop)
    dataset = [arguments.dataset]
    dist.broadcast_object_list(dataset)
    fit(RunFolder(str(arguments.run_dir)), str(dataset[0]), arguments.device_type, stop)
    _barrier(arguments.device_type)  # so that no node reports success before the model is written


def join(arguments: RankArguments, rank: int, stop: StopRequest) -> None:
    ranks = int(os.environ["WORLD_SIZE"])
    if arguments.device_type == "cuda":
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
    # On one node the ranks meet in a file: there is no port to clash over, and none open to the network.
    one_node = arguments.scratch and ranks == int(os.environ["LOCAL_WORLD_SIZE"])
    # On a thread, because another node may never come, and the wait for it is deaf to signals.
    joining = ThreadPoolExecutor(1).submit(
        dist.init_process_group,
        "nccl" if arguments.device_type == "cuda" else "gloo",
        store=dist.FileStore(f"{arguments.scratch}/rendezvous", ranks) if one_node else None,
        rank=rank,
        world_size=ranks,
        timeout=timedelta(seconds=arguments.timeout_seconds),
    )
    while not wait([joining], timeout=0.2).done:
        if stop():
            raise stopped_by(stop(), "before training began")
    joining.result()


def _barrier(device_type: str) -> None:
    dist.barrier(device_ids=[torch.cuda.current_device()] if device_type == "cuda" else None)


def _check_all_reduce(device_type: str) -> None:
    ranks = dist.get_world_size()
    values = torch.full((2**20,), dist.get_rank() + 1.0, device=device_type)
    dist.all_reduce(values)
    if not (values == ranks * (ranks + 1) / 2).all():
        raise TimbreworksError("An all-reduce gave a wrong sum.")


def _report(error: Exception, rank: int, scratch: Path) -> None:
    is_ours = isinstance(error, TimbreworksError)
    lost_another = lost_another_rank(error)
    if not is_ours and not lost_another:
        traceback.print_exc()
    what = LOST_TOUCH if lost_another else "failed"
    message = describe(error) if is_ours else f"Rank {rank} {what}: {describe(error).splitlines()[0]}"
    report = {"rank": rank, "time": time.time(), "is_ours": is_ours, "message": message}
    write_json(scratch / f"error-{rank}.json", report | {"exit_code": getattr(error, "exit_code", 1)})


if __name__ == "__main__":
    code = main()
    sys.stderr.flush()
    os._exit(code)  # an orderly shutdown of the process group waits for ranks that may be gone
