"""The simulation refuses what the real devices do, or the other tests would prove nothing."""

import pytest
import torch


@pytest.mark.parametrize(
    "fault",
    [
        lambda x: x + torch.ones(3),
        lambda x: x @ x.to("cuda:1"),
        lambda x: torch.cat([x, x.cpu()]),
        lambda x: torch.ones(3)[x.long()],
        lambda x: x.index_select(0, torch.tensor([0])),
        lambda x: torch.zeros(()).add_(x.sum()),
        lambda x: x.numpy(),
        lambda x: torch.rand(3, device="cuda", generator=torch.Generator()),
        lambda x: x.to("mps").double(),
    ],
)
def test_it_refuses(gpus, fault):
    with pytest.raises((RuntimeError, TypeError), match=r"one device|numpy|generator|float64"):
        fault(torch.ones(3, device="cuda"))


@pytest.mark.parametrize(
    "call",
    [
        lambda x: x.median(0),
        lambda x: x.long().bincount(x),
        lambda x: x.histc(),
        lambda x: torch.nn.AdaptiveAvgPool2d(1)(x.requires_grad_().view(1, 1, 3)),
        lambda x: torch.nn.functional.interpolate(x.requires_grad_()[None, None], 5, mode="linear"),
    ],
)
def test_it_refuses_what_deterministic_mode_does(gpus, call):
    call(torch.ones(3))
    with pytest.raises(RuntimeError, match="deterministic"):
        call(torch.ones(3, device="cuda"))


def test_it_counts_waits_and_follows_results(gpus):
    x = torch.ones(3).to("cuda:1", non_blocking=True).requires_grad_()
    (x[1:] * torch.tensor(2.0)).sum().backward()
    assert x.grad.device == x.new_zeros(1).device == torch.device("cuda:1") and not gpus.waits
    float(x.grad[0]), x.nonzero(), x[x > 0], x.cpu(), torch.ones(1).cuda()
    assert len(gpus.waits) == 5
