"""Training on ESC-10 from a web server on loopback, through a cache of a tenth of its size."""

import itertools
import json
import os
import statistics
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measuring import print_table, run_command
from benchmarks.recordings import DATA
from tests.processes import command_line, free_ports
from tests.servers import bytes_in, serving

_STEPS, _EPOCHS = 200, 10  # of 320 clips, in batches of 16
_LATENCY_SECONDS = 0.02
_SETTINGS = ("--preset", "tiny", f"trainer.max_steps={_STEPS}", "data.validation_share=0", "data.cache_mb=0")


def train(data: str, run: Path, nodes: int, cache_mb: float) -> int:
    """Each node is a process with its own cache. Returns the most bytes that one was seen to hold."""
    settings = (*_SETTINGS, f"trainer.nodes={nodes}", f"data.disk_cache_mb={cache_mb}")
    meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_ports(1)[0]), "GLOO_SOCKET_IFNAME": "lo"}
    caches = [run.with_name(f"{run.name}-cache-{node}") for node in range(nodes)]
    jobs = [
        subprocess.Popen(
            command_line("train", "classifier", "--data", data, "--run-dir", run, *settings),
            env=os.environ | meeting | {"NODE_RANK": str(node), "TIMBREWORKS_CACHE": str(cache)},
            stdout=subprocess.DEVNULL,
        )
        for node, cache in enumerate(caches)
    ]
    peak = 0
    while any(job.poll() is None for job in jobs):
        peak = max(peak, *(bytes_in(cache / "shards") for cache in caches))
        time.sleep(0.05)
    if any(job.returncode for job in jobs):
        raise SystemExit("Training failed.")
    return peak


def rows(scratch: Path) -> Iterator[list[object]]:
    dataset = scratch / "dataset"
    run_command("data", "prepare", DATA / "esc10", "-o", dataset, "sample_rate=16000", "shard_mb=0.4")
    size = bytes_in(dataset)
    for source, nodes in itertools.product(("Folder", "Ranges", "No ranges"), (1, 2)):
        run = scratch / f"{source}-{nodes}"
        with serving(dataset, ranges=source == "Ranges", latency_seconds=_LATENCY_SECONDS) as server:
            peak = train(str(dataset) if source == "Folder" else server.url, run, nodes, size / 10e6)
        metrics = [json.loads(line) for line in (run / "metrics.jsonl").read_text().splitlines()]
        yield [
            source,
            nodes,
            server.shard_bytes() / size / _EPOCHS / nodes,
            f"{peak / size:.3f}",
            statistics.mean(row["data_wait_share"] for row in metrics if "data_wait_share" in row),
            f"{statistics.mean(row['loss'] for row in metrics[-50:]):.4f}",
        ]


def main() -> None:
    header = ["Source", "Nodes", "A node's download an epoch", "Peak cache", "Wait", "Loss"]
    with tempfile.TemporaryDirectory() as scratch:
        print_table(header, rows(Path(scratch)))


if __name__ == "__main__":
    main()
