import pytest
import torch

from lot.networks.soap import Soap


def regression(seed=0):
    """Least squares whose inputs are ill-conditioned along axes that Adam cannot see."""
    generator = torch.Generator().manual_seed(seed)
    axes = torch.linalg.qr(torch.randn(12, 12, generator=generator)).Q
    x = torch.randn(400, 12, generator=generator) * torch.logspace(0, -2, 12) @ axes
    return x, x @ torch.randn(12, 6, generator=generator) + 1


def loss_after(make, steps=200):
    x, y = regression()
    layer = torch.nn.Linear(12, 6)
    torch.nn.init.zeros_(layer.weight), torch.nn.init.zeros_(layer.bias)
    optimizer = make(layer.parameters())
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = 0.1 * (1 - step / steps)
        optimizer.zero_grad()
        (loss := (layer(x) - y).square().mean()).backward()
        optimizer.step()
    return loss.item(), optimizer, layer


@pytest.mark.parametrize("track_every", [None, 12])
def test_it_solves_a_problem_whose_axes_are_turned_far_better_than_adam(track_every):
    ours = loss_after(lambda given: Soap(given, 0.0, (0.9, 0.95), track_every=track_every))[0]
    assert ours < 0.05 * loss_after(lambda given: torch.optim.Adam(given, betas=(0.9, 0.95)))[0]


def test_on_a_vector_it_is_adam():
    gradients = torch.randn(30, 5, generator=torch.Generator().manual_seed(0))
    ours, theirs = (torch.zeros(5, requires_grad=True) for _ in range(2))
    optimizers = Soap([ours], 0.1), torch.optim.Adam([theirs], 0.1, betas=(0.9, 0.99))
    for gradient in gradients:
        ours.grad, theirs.grad = gradient.clone(), gradient.clone()
        for optimizer in optimizers:
            optimizer.step()
    torch.testing.assert_close(ours, theirs, atol=1e-4, rtol=0)


def test_tracked_bases_follow_a_gradient_whose_axes_have_turned():
    generator, weight = torch.Generator().manual_seed(0), torch.zeros(6, 200, requires_grad=True)
    optimizer = Soap([weight], 0.0, (0.9, 0.95), track_every=4)
    for _ in range(2):
        axes = torch.linalg.qr(torch.randn(6, 6, generator=generator)).Q
        for _ in range(200):
            weight.grad = axes * 2.0 ** torch.arange(6) @ torch.randn(6, 200, generator=generator)
            optimizer.step()
        cosines = (optimizer.state[weight]["left_basis"] * axes).sum(0).abs()
        assert cosines.min() > 0.99


@pytest.mark.parametrize("track_every", [None, 3])
def test_a_diverged_gradient_raises_nothing(track_every):
    weight = torch.zeros(4, 4, requires_grad=True)
    optimizer = Soap([weight], 0.1, track_every=track_every)
    for _ in range(45):
        weight.grad = torch.full((4, 4), torch.nan)
        optimizer.step()
    assert weight.isnan().all()
