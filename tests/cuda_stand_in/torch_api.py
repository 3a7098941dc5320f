"""The parts of `torch.cuda` and `torch.distributed` that the CPU build leaves out, as for V100s."""

import functools
from contextlib import contextmanager, nullcontext
from types import SimpleNamespace

import torch
import torch.distributed as dist

from tests.cuda_stand_in import library

V100 = SimpleNamespace(
    name="Stand-in V100", major=7, minor=0, total_memory=16 * 2**30, multi_processor_count=80, uuid="stand-in"
)
_MOST_DEVICES = 8


def install():
    from tests.cuda_stand_in import kernels  # noqa: F401

    library().register_kernels()
    _install_devices()
    _install_streams_and_graphs()
    _install_memory()
    _install_nccl()


def _replace(module, **members):
    for name, member in members.items():
        is_function = callable(member) and not isinstance(member, type)
        setattr(module, name, _own_function(member) if is_function else member)


def _own_function(function):
    """torch's compiler, which Lightning imports, keys a table by these functions."""
    return lambda *arguments, **keywords: function(*arguments, **keywords)


def _set_device(index):
    if index >= library().visible_devices():
        raise RuntimeError("CUDA error: invalid device ordinal")
    library().set_device(index)


def _exchange_device(index):
    before = library().current_device()
    if index >= 0:
        _set_device(index)
    return before if index >= 0 else -1


def _install_devices():
    _replace(
        torch._C,
        _cuda_getDeviceCount=library().visible_devices,
        _cuda_getDevice=library().current_device,
        _cuda_setDevice=_set_device,
        _cuda_getArchFlags=lambda: "sm_70",
        _nccl_version=lambda: 2 << 32,
        _cuda_getCurrentRawStream=lambda index: 0,
        _nccl_version_suffix=bytes,
        _cuda_clearCublasWorkspaces=lambda: None,
    )
    _replace(
        torch.cuda,
        _initialized=True,
        _exchange_device=_exchange_device,
        _maybe_exchange_device=_exchange_device,
        device_count=library().visible_devices,
        get_device_properties=lambda device=None: V100,
    )
    library().lend_default_generators(True)
    torch.cuda.default_generators = tuple(torch.Generator(f"cuda:{index}") for index in range(_MOST_DEVICES))
    library().lend_default_generators(False)
    torch.backends.cudnn.enabled = False


class Stream(torch.Stream):
    """All work is done at once and in order, so every stream is the same."""

    def __new__(cls, device=None, priority=0):
        return super().__new__(cls, torch.device("cuda", torch.cuda._get_device_index(device, optional=True)))


class Event(torch.Event):
    def __new__(cls, **options):
        return super().__new__(cls, "cuda")


class CUDAGraph:
    """A replay repeats the captured operations, on the same addresses and with the same scalars."""

    _graph = None

    def capture_begin(self, *_, **__):
        library().begin_capture()

    def capture_end(self):
        self._graph = library().end_capture()

    def replay(self):
        if error := library().replay(self._graph):
            raise RuntimeError(error.decode())

    def __del__(self):
        library().free_graph(self._graph)


@contextmanager
def graph(cuda_graph, pool=None, stream=None, capture_error_mode="global"):
    torch.cuda.synchronize()
    cuda_graph.capture_begin()
    try:
        yield
    finally:
        cuda_graph.capture_end()


def _install_streams_and_graphs():
    _replace(
        torch.cuda,
        Stream=Stream,
        Event=Event,
        CUDAGraph=CUDAGraph,
        graph=graph,
        current_stream=Stream,
        default_stream=Stream,
        stream=nullcontext,
        set_stream=lambda stream: None,
        synchronize=lambda device=None: Stream(device).synchronize(),
        is_current_stream_capturing=library().is_capturing,
    )


def _install_memory():
    """Only the tensors' own bytes: there is no caching allocator, workspace or context."""
    now, peak = (
        (lambda device=None: library().allocated_bytes()),
        (lambda device=None: library().peak_bytes()),
    )
    _replace(
        torch.cuda,
        memory_allocated=now,
        memory_reserved=now,
        max_memory_allocated=peak,
        max_memory_reserved=peak,
        reset_peak_memory_stats=lambda device=None: library().reset_peak(),
        mem_get_info=lambda device=None: (V100.total_memory - now(), V100.total_memory),
        empty_cache=lambda: None,
    )
    host_storage = torch.UntypedStorage.__new__

    def new_storage(cls, *size, **options):
        if torch.device(options.get("device") or "cpu").type != "cuda":
            return host_storage(cls, *size, **options)
        return torch.empty(size or 0, dtype=torch.uint8, device=options["device"]).untyped_storage()

    torch.UntypedStorage.__new__ = new_storage


def _install_nccl():
    """Gloo takes its place for CUDA tensors alone, so that a tensor on the host fails as under NCCL."""

    def with_gloo(function, position):
        @functools.wraps(function)
        def call(*arguments, device_id=None, **keywords):
            if len(arguments) > position and arguments[position] == "nccl":
                arguments = (*arguments[:position], "cuda:gloo", *arguments[position + 1 :])
            if keywords.get("backend") == "nccl":
                keywords["backend"] = "cuda:gloo"
            return function(*arguments, **keywords)

        return call

    real_backend = dist.get_backend
    _replace(
        dist,
        init_process_group=with_gloo(dist.init_process_group, 0),
        new_group=with_gloo(dist.new_group, 2),
        get_backend=lambda group=None: real_backend(group).replace("cuda:gloo", "nccl"),
        is_nccl_available=lambda: True,
    )
