"""A stand-in for two CUDA devices, on which the GPU tests run without a GPU. docs/hardware.md has its limits.

python -m tests.cuda_stand_in pytest -m gpu
"""

import ctypes
import functools
import os
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field

LIBRARY_VARIABLE = "CUDA_STAND_IN"
IS_ACTIVE = LIBRARY_VARIABLE in os.environ


@functools.cache
def library():
    loaded = ctypes.CDLL(os.environ[LIBRARY_VARIABLE])
    loaded.allocated_bytes.restype = loaded.peak_bytes.restype = ctypes.c_int64
    loaded.end_trace.restype = loaded.replay.restype = ctypes.c_char_p
    loaded.end_capture.restype, loaded.is_capturing.restype = ctypes.c_void_p, ctypes.c_bool
    loaded.replay.argtypes = loaded.free_graph.argtypes = [ctypes.c_void_p]
    return loaded


@dataclass
class Counts:
    """What the device was asked to do. Each of torch's operations counts as one kernel."""

    trace: list[tuple[str, str]] = field(default_factory=list)  # (kind, operation), in order

    def of(self, *kinds):
        return Counter(name for kind, name in self.trace if kind in kinds)

    @property
    def launches(self):
        """By the host: kernels, fills, and one for each replay of a graph."""
        return self.of("kernel", "fill", "graph").total()

    @property
    def kernels(self):
        """On the device, those inside graphs among them."""
        return self.of("kernel", "fill", "replayed").total()

    @property
    def fills(self):
        return self.of("fill").total()

    @property
    def synchronisations(self):
        return self.of("synchronisation").total()

    @property
    def copies(self):
        """Between the host and a device, or between two devices."""
        return self.of("copy").total()

    @property
    def collectives(self):
        return self.of("collective").total()

    def __repr__(self):
        kinds = dict.fromkeys(kind for kind, _ in self.trace)
        return "; ".join(f"{kind} {self.of(kind).total()} {self.of(kind).most_common(8)}" for kind in kinds)


@contextmanager
def counted():
    """The `Counts` of all this process's threads, filled in as the block ends. A real GPU skips the test."""
    if not IS_ACTIVE:
        import pytest

        pytest.skip("only the stand-in counts operations")
    counts = Counts()
    library().start_trace()
    try:
        yield counts
    finally:
        counts.trace = [tuple(line.split()) for line in library().end_trace().decode().splitlines()]
