import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist
from scipy.special import logsumexp
from torch.utils._python_dispatch import TorchDispatchMode

from lot.geometry.costs import as_cost
from lot.geometry.regularizers import L2, Entropy
from lot.reductions.kernel import Kernel, Side
from lot.reductions.tiles import nearest_neighbours

COSTS = [
    ("sqeuclidean", "sqeuclidean"),
    ("euclidean", "euclidean"),
    ("cityblock", "cityblock"),
    ("cosine", "cosine"),
    (lambda x, y: torch.cdist(x, y, p=1), "cityblock"),
    (lambda x, y: (x - y).abs().sum(-1), "cityblock"),
]


def side(count, seed, dim=4, shift=0.0):
    rng = np.random.default_rng(seed)
    weights = rng.random(count)
    parts = rng.normal(size=(count, dim)) + shift, weights / weights.sum(), rng.normal(size=count)
    return Side(*map(torch.from_numpy, parts))


@pytest.mark.parametrize(("cost", "name"), COSTS)
@pytest.mark.parametrize("regularizer", [Entropy(), L2()])
def test_marginals_equal_the_dense_sums(cost, name, regularizer):
    source, target = side(1100, 0), side(1300, 1, shift=0.5)
    t = (source.potential[:, None] + target.potential).numpy() - cdist(
        source.points, target.points, name
    )
    density = np.exp(t / 0.7) if regularizer.multiplicative else np.maximum(t, 0) / 1.4
    rows, columns = Kernel(as_cost(cost), regularizer, 0.7, 0.7).marginals(source, target)
    np.testing.assert_allclose(rows, density @ target.weights.numpy(), rtol=2e-4, atol=1e-5)
    np.testing.assert_allclose(columns, source.weights.numpy() @ density, rtol=2e-4, atol=1e-5)


@pytest.mark.parametrize("guess", [None, -1e4, 0.0, 1e4])
def test_closed_form_survives_underflow_and_overflow(guess):
    source, target, epsilon = side(300, 0), side(17_000, 1, shift=30), 0.01
    start = None if guess is None else torch.full((300,), guess, dtype=torch.float64)
    kernel = Kernel(as_cost("sqeuclidean"), Entropy(), epsilon, epsilon)
    u, _ = kernel.balance(source.points, target, start)
    slack = target.potential.numpy() - cdist(source.points, target.points, "sqeuclidean")
    expected = -epsilon * logsumexp(slack / epsilon, 1, b=target.weights.numpy())
    np.testing.assert_allclose(u, expected, rtol=0, atol=2e-4)


@pytest.mark.parametrize("gain", [1.0, 1 / np.log(2)])
def test_either_processors_exponential_gives_the_density(gain, monkeypatch):
    monkeypatch.setattr(Entropy, "gain", gain)
    source, target = side(50, 0), side(60, 1)
    slack = (source.potential[:, None] + target.potential).numpy() - cdist(
        source.points, target.points, "sqeuclidean"
    )
    density = Kernel(as_cost("sqeuclidean"), Entropy(), 0.7, 0.7).dense(source, target)
    np.testing.assert_allclose(density, np.exp(slack / 0.7), rtol=1e-4, atol=1e-25)


def test_l2_balance_gives_every_row_its_mass():
    source, target = side(200, 0), side(500, 1, shift=5)
    kernel = Kernel(as_cost("sqeuclidean"), L2(), 0.01, 0.1, torch.float64)
    u, _ = kernel.balance(source.points, target, accuracy=1e-10)
    slack = (u[:, None] + target.potential).numpy() - cdist(
        source.points, target.points, "sqeuclidean"
    )
    np.testing.assert_allclose(np.maximum(slack, 0) / 0.02 @ target.weights.numpy(), 1, atol=1e-4)


def test_nearest_neighbours_far_from_the_origin():
    queries, points = side(1500, 0, shift=1e6).points, side(2500, 1, shift=1e6).points
    expected = cdist(queries, points).argsort(1)[:, :3]
    assert (nearest_neighbours(queries, points, 3).numpy() == expected).mean() > 0.999


def test_no_tensor_grows_with_the_number_of_pairs():
    class Largest(TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            if isinstance(result, torch.Tensor):
                self.size = max(self.size, result.numel())
            return result

    source, target = side(5000, 0), side(6000, 1)
    kernel = Kernel(as_cost("sqeuclidean"), Entropy(), 1.0, 1.0)
    with Largest() as largest:
        kernel.marginals(source, target)
        kernel.projection(source.points, target, target.points)
        nearest_neighbours(source.points, target.points)
    assert 0 < largest.size <= 1024**2


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_autocast_does_not_reach_the_cost(dtype):
    source, target = side(100, 0), side(100, 1)
    kernel = Kernel(as_cost("sqeuclidean"), Entropy(), 0.05, 0.05)
    plain = kernel.marginals(source, target)
    with torch.autocast("cpu", dtype):
        assert all(map(torch.equal, kernel.marginals(source, target), plain))


@pytest.mark.skipif(torch.__version__ >= "2.9", reason="newer versions have the setting below")
def test_the_older_tf32_setting_is_suspended_for_the_cost_and_restored():
    seen = set()

    def cost(x, y):
        seen.add(torch.backends.cuda.matmul.allow_tf32)
        return torch.cdist(x, y)

    torch.set_float32_matmul_precision("high")
    try:
        Kernel(as_cost(cost), Entropy(), 1.0, 1.0).marginals(side(5, 0), side(5, 1))
        assert (seen, torch.get_float32_matmul_precision()) == ({False}, "high")
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.skipif(torch.__version__ < "2.9", reason="older versions have the setting above")
def test_tf32_is_suspended_for_the_cost_and_restored():
    settings, seen = torch.backends.cuda.matmul, set()

    def cost(x, y):
        seen.add(settings.fp32_precision)
        return torch.cdist(x, y)

    original, settings.fp32_precision = settings.fp32_precision, "tf32"
    try:
        Kernel(as_cost(cost), Entropy(), 1.0, 1.0).marginals(side(5, 0), side(5, 1))
        assert (seen, settings.fp32_precision) == ({"ieee"}, "tf32")
    finally:
        settings.fp32_precision = original
