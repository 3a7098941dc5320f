"""The stand-in fails where CUDA fails, computes what the CPU does, and counts what it should."""

import copy
import io

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.modules._functions import SyncBatchNorm

from tests.cuda_stand_in import counted

pytestmark = pytest.mark.gpu


def ones(*shape, **options):
    return torch.ones(shape, device="cuda", **options)


@pytest.mark.parametrize(
    "mistake",
    [
        lambda: ones(3) + torch.ones(3),
        lambda: torch.ones(()).add_(ones()),
        lambda: torch.cat([ones(3), torch.ones(3)]),
        lambda: torch.ones(3)[ones(1).long()],
        lambda: nn.Conv1d(1, 1, 1)(ones(1, 1, 4)),
        lambda: torch.stft(ones(64), 16, window=torch.ones(16), return_complex=True),
        lambda: torch.randn(3, device="cuda", generator=torch.Generator()),
        lambda: ones(2, 2).half() @ ones(2, 2),
        lambda: ones(3).numpy(),
        lambda: torch.ones(3, device="cuda:63"),
    ],
)
def test_a_tensor_on_the_wrong_device_fails(mistake):
    with pytest.raises((RuntimeError, TypeError)):
        mistake()


def test_what_cuda_allows_is_allowed():
    values = torch.arange(4.0, device="cuda")
    assert (values * torch.tensor(2.0))[torch.tensor([1, 3])].tolist() == [2, 6]
    assert torch.add(values, 1, out=values.new_empty(0)).tolist() == [1, 2, 3, 4]
    torch.save(copy.deepcopy(values), file := io.BytesIO())
    assert torch.load(io.BytesIO(file.getvalue())).equal(values) and torch.ones(3).pin_memory().is_pinned()


def test_a_seed_repeats_the_devices_own_numbers():
    def drawn(device):
        torch.manual_seed(1)
        return nn.functional.dropout(torch.rand(64, device=device)).tolist()

    assert drawn("cuda") == drawn("cuda") != drawn("cpu")


@pytest.mark.parametrize("is_half", [False, True])
def test_layers_and_their_gradients_equal_the_cpus(is_half):
    torch.manual_seed(0)
    model, inputs = nn.Sequential(nn.Conv1d(2, 5, 3), nn.BatchNorm1d(5), nn.LSTM(6, 4)), torch.randn(3, 2, 8)

    def gradients(device):
        moved = copy.deepcopy(model).to(device)
        with torch.autocast("cuda", enabled=is_half):
            outputs = moved(inputs.to(device))[0]
            (outputs.softmax(1)[:, 0].sum() + outputs.log_softmax(2)[..., 0].sum()).backward()
        return torch.cat([weight.grad.flatten() for weight in moved.parameters()]).cpu()

    torch.testing.assert_close(gradients("cuda"), gradients("cpu"), rtol=0, atol=2e-2 if is_half else 1e-4)


def test_half_precision_overflows():
    with torch.autocast("cuda"):
        assert (300 * ones(1, 1) @ (300 * ones(1, 1))).isinf().item()


def test_each_kind_of_work_is_counted():
    values, host = ones(4), torch.ones(4).pin_memory()
    with counted() as counts:
        (values.view(2, 2).T * 2).zero_()
        host.to("cuda", non_blocking=True)
    assert (counts.launches, counts.fills, counts.copies, counts.synchronisations) == (2, 1, 1, 0)
    for wait in (values[0].item, values.cpu, host.cuda, lambda: values[values > 0], torch.cuda.synchronize):
        with counted() as counts:
            wait()
        assert counts.synchronisations == 1, wait


def test_a_graph_runs_nothing_until_replayed_and_freezes_addresses_and_scalars():
    total, step, factor, graph = ones(2), ones(2), 2, torch.cuda.CUDAGraph()
    first_step = step
    with torch.cuda.graph(graph):
        total += step * factor
    step, factor = 100 * step, 100
    first_step += 1
    with counted() as counts:
        graph.replay()
    assert total.tolist() == [5, 5] and (counts.launches, counts.kernels) == (1, 2)
    with pytest.raises(RuntimeError, match="capturing"), torch.cuda.graph(torch.cuda.CUDAGraph()):
        total.sum().item()


@pytest.fixture
def group():
    dist.init_process_group("nccl", store=dist.HashStore(), rank=0, world_size=1)
    yield dist.group.WORLD
    dist.destroy_process_group()


def test_collectives_are_counted_and_refuse_the_hosts_tensors(group):
    with pytest.raises(RuntimeError, match="cpu"):
        dist.all_reduce(torch.ones(1))
    model = nn.parallel.DistributedDataParallel(nn.Linear(2, 1).cuda(), [0])
    with counted() as counts:
        model(ones(3, 2)).sum().backward()
    assert (counts.collectives, counts.synchronisations) == (1, 0)
    assert model.module.weight.grad.tolist() == [[3, 3]]
    dist.barrier()
    dist.all_gather_object(gathered := [None], "word")
    assert gathered == ["word"]


def test_synchronised_batch_norm_equals_the_plain_one(group):
    inputs, weights = torch.randn(2, 4, 3, 5, device="cuda")
    found = []
    for is_synchronised in (False, True):
        norm, values = nn.BatchNorm1d(3).cuda(), inputs.clone().requires_grad_()
        state = (norm.weight, norm.bias, norm.running_mean, norm.running_var, norm.eps, norm.momentum)
        outputs = SyncBatchNorm.apply(values, *state, group, 1) if is_synchronised else norm(values)
        (outputs * weights).sum().backward()
        found.append([outputs, values.grad, norm.weight.grad, norm.bias.grad, norm.running_var])
    torch.testing.assert_close(*found)
