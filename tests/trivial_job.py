"""Stands in for `timbreworks train` where the scheduler is what is tested: it starts at once, with no torch.

As the real command does, it locks the run folder, keeps in step with a second node, and saves at a signal.
"""

import json
import os
import socket
import sys
import time
from contextlib import ExitStack

from cluster.training.launcher import LOST_TOUCH
from timbreworks.errors import TimbreworksError, stopped_by
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.lock import sole_writer
from timbreworks.signals import StopRequest


def other_node(node):
    address = (os.environ["MASTER_ADDR"], int(os.environ["MASTER_PORT"]))
    if node == 0:
        return socket.create_server(address).accept()[0]
    while (link := socket.socket()).connect_ex(address):
        time.sleep(0.05)
    return link


def agreed_signal(link, own):
    try:
        link.sendall(bytes([own]))
        return max(own, link.recv(1)[0])
    except (OSError, IndexError):
        raise TimbreworksError(f"It {LOST_TOUCH}.") from None


def train(run, node, stop):
    link, saved = "NODE_RANK" in os.environ and other_node(node), run.path / "saved"
    step = int(saved.read_text()) if saved.exists() else 0
    while not (number := agreed_signal(link, stop()) if link else stop()):
        if (run.path / f"fail-{node}").exists():
            raise TimbreworksError("It was told to fail.")
        step += 1
        if node == 0:
            run.metrics.append({"step": step, "attempt": int(os.environ.get("SLURM_RESTART_COUNT", 0))})
        time.sleep(0.05)
    if node == 0:
        saved.write_text(str(step))
    raise stopped_by(number, f"at step {step}")


if __name__ == "__main__":
    (stop := StopRequest()).listen()
    run, node = RunFolder(sys.argv[sys.argv.index("--run-dir") + 1]), int(os.environ.get("NODE_RANK", 0))
    try:
        with ExitStack() as held:
            if node == 0:
                held.enter_context(sole_writer(run.path))
            train(run, node, stop)
    except TimbreworksError as error:
        print(json.dumps({"error": str(error)}))
        sys.exit(error.exit_code)
