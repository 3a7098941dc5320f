"""Where this node's ranks stand in a job, and how they find the others."""

import os
import socket
from dataclasses import dataclass

import psutil
import torch

from lightning_modules.config import TrainerConfig
from timbreworks.errors import InputError
from timbreworks.hardware import choose_device, usable_cores


@dataclass(frozen=True)
class Layout:
    device_type: str
    devices: int
    nodes: int
    node_rank: int
    torchrun_rank: int | None = None  # where torchrun has started the ranks, and this process is one

    @classmethod
    def of(cls, config: TrainerConfig) -> "Layout":
        """Under torchrun, it sets the config's devices and nodes to those of torchrun."""
        under_torchrun = "TORCHELASTIC_RUN_ID" in os.environ
        if under_torchrun:
            _adopt_torchrun(config)
        device_type = choose_device(config.accelerator, "trainer.accelerator").type
        if device_type == "cuda" and config.devices > (present := torch.cuda.device_count()):
            raise InputError(
                f"trainer.devices={config.devices}, but this machine has {present} GPUs. Lower it, or set "
                "trainer.accelerator=cpu."
            )
        if under_torchrun and config.ranks > 1:
            node, own = int(os.environ["GROUP_RANK"]), int(os.environ["RANK"])
            return cls(device_type, config.devices, config.nodes, node, own)
        if config.nodes == 1:
            return cls(device_type, config.devices, 1, 0)
        rank, port = os.environ.get("NODE_RANK", ""), os.environ.get("MASTER_PORT", "")
        if not (
            rank.isdecimal()
            and int(rank) < config.nodes
            and port.isdecimal()
            and os.environ.get("MASTER_ADDR")
        ):
            raise InputError(
                f"trainer.nodes={config.nodes} needs the same command on each node, with NODE_RANK (0 to "
                f"{config.nodes - 1}), MASTER_ADDR (node 0's address) and MASTER_PORT set. Set them."
            )
        return cls(device_type, config.devices, config.nodes, int(rank))

    @property
    def ranks(self) -> int:
        return self.devices * self.nodes

    def environment(self, local_rank: int) -> dict[str, str]:
        """The variables that torchrun would set, and ours for threads and sockets."""
        # A job script often sets this for the whole node. Ranks that each took so many would all but stop.
        share, asked = max(1, usable_cores() // self.devices), os.environ.get("OMP_NUM_THREADS", "")
        threads = min(int(asked), share) if asked.isdecimal() and int(asked) else share
        defaults = {"TORCH_CPP_LOG_LEVEL": "ERROR"}
        if self.nodes == 1:
            defaults |= dict.fromkeys(("GLOO_SOCKET_IFNAME", "NCCL_SOCKET_IFNAME"), _loopback_interface())
        place = {
            "RANK": self.node_rank * self.devices + local_rank,
            "LOCAL_RANK": local_rank,
            "GROUP_RANK": self.node_rank,
            "WORLD_SIZE": self.ranks,
            "LOCAL_WORLD_SIZE": self.devices,
            "OMP_NUM_THREADS": threads,
        }
        return defaults | dict(os.environ) | {name: str(value) for name, value in place.items()}


def _adopt_torchrun(config: TrainerConfig) -> None:
    ranks, devices, nodes = (int(os.environ[f"{of}WORLD_SIZE"]) for of in ("", "LOCAL_", "GROUP_"))
    if devices * nodes != ranks:
        raise InputError(
            "torchrun has started other numbers of ranks on other nodes. Use one --nproc-per-node."
        )
    for key, count in (("devices", devices), ("nodes", nodes)):
        if getattr(config, key) not in (1, count):
            raise InputError(
                f"trainer.{key}={getattr(config, key)}, but torchrun gives {count}. Leave it out."
            )
        setattr(config, key, count)


def _loopback_interface() -> str:
    for name, addresses in psutil.net_if_addrs().items():
        if any(address.family == socket.AF_INET and address.address == "127.0.0.1" for address in addresses):
            return name
    return "lo"
