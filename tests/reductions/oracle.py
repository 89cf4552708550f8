"""Checks of whichever kernel LOT_KERNEL selects, against dense sums in float64.

Run as a script, it makes all of them for the named kernels, which need a process of their own.
"""

import itertools
import math
import os
import sys

import numpy as np
import ot
import torch
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

import lot
from lot.geometry.costs import as_cost
from lot.geometry.regularizers import L2, Entropy
from lot.reductions.backends import fused_for
from lot.reductions.kernel import Kernel, Side
from lot.reductions.partition import Cut
from lot.reductions.sums import Sampling, Sums, joined
from lot.reductions.visits import Route, VisitedPairs

# (n, m, d, k): each is one off a multiple of some kernel's tile.
SIZES = [(1, 1, 1, 1), (5, 7, 2, 3), (7, 65, 3, 17), (67, 129, 17, 2), (130, 63, 33, 64)]
LARGE_SIZES = [(401, 4100, 5, 128), (13, 40_000, 2, 1), (40_000, 9, 2, 1), (50, 300, 300, 4)]
SOLVED_SIZES = [(1, 3, 2), (17, 15, 1), (131, 67, 3), (2701, 2803, 9)]
EPSILON = 0.7


def problem(n, m, d, regularizer, cost="sqeuclidean"):
    """Strided points, uneven weights with zeros, and potentials that give some pairs mass."""
    rng = np.random.default_rng([n, m, d])
    x = torch.from_numpy(rng.normal(size=(d, n)) / d**0.5).float().T
    y = torch.from_numpy(rng.normal(size=(m, 2 * d)) / d**0.5 + 0.1).float()[:, ::2]
    sides = []
    for points in (x, y):
        weights = rng.random(len(points)) * (np.arange(len(points)) % 5 != 3)
        numbers = (
            np.repeat(one, 2) for one in (weights / weights.sum(), rng.normal(1, 1, len(points)))
        )
        sides.append(Side(points, *(torch.from_numpy(one)[::2] for one in numbers)))
    return Kernel(as_cost(cost), regularizer, EPSILON, EPSILON), *sides


def slack(source, target, cost="sqeuclidean"):
    costs = cdist(source.points.double(), target.points.double(), cost)
    return (source.potential[:, None] + target.potential).numpy() - costs


def densities(regularizer, t):
    return np.exp(t) if regularizer.multiplicative else np.maximum(t, 0) / 2


def close(found, expected, rtol=1e-4):
    np.testing.assert_allclose(found, expected, rtol, 1e-5 * np.abs(expected).max() + 1e-25)


def check_sums(n, m, d, k, regularizer, cost="sqeuclidean"):
    kernel, source, target = problem(n, m, d, regularizer, cost)
    target.potential[1::7] = -torch.inf
    source.potential[2::9] = -torch.inf
    values = torch.from_numpy(np.random.default_rng(0).normal(size=(k, m))).T
    (x, a, u), b = source, target.weights.numpy()
    t = np.maximum(slack(source, target, cost) / EPSILON, -1e3)
    h, entropic = densities(regularizer, t), regularizer.multiplicative
    expected = {
        "slack": h * t * regularizer.gain,
        "square": h**2,
        "slope": h if entropic else (t > 0) / 2,
        "penalty": -h if entropic else -(h**2),
    }
    sums = kernel.sums(x, u, target, weights=a, values=values, details=tuple(expected))
    close(sums.rows, h @ b)
    close(sums.columns, a.numpy() @ h)
    close(sums.moments, h * b @ values.numpy())
    for name, terms in expected.items():
        close(sums.details[name], terms @ b, 1e-2 if name == "slope" else 1e-4)
    for found, whole in zip(kernel.marginals(source, target), sums.results, strict=False):
        close(found, whole.numpy())


def check_searches(n, m, d, *_, cost="sqeuclidean"):
    kernel, source, target = problem(n, m, d, Entropy(), cost)
    target.potential[1::7] = -torch.inf
    pairs, slacks = (
        kernel.pairs(source.points, source.potential, target),
        slack(source, target, cost),
    )
    close(pairs.largest(kernel.scale), slacks.max(1))
    top = pairs.top(count := min(3, m), kernel.scale).numpy()
    close(np.take_along_axis(slacks, top, 1), -np.sort(-slacks)[:, :count])


def check_listing(n, m, d, *_):
    kernel, source, target = problem(n, m, d, Entropy())
    rng, h = np.random.default_rng(1), np.exp(slack(source, target) / EPSILON)
    rates = [rng.random(count) * 2 / m / h.mean() for count in (n, m)]
    keys = [rng.integers(2**30, size=count) * 2 + 1 for count in (n, m)]
    sampling = tuple(
        Sampling(torch.from_numpy(one).float(), torch.from_numpy(key).int())
        for one, key in zip(rates, keys, strict=True)
    )
    x, a, u = source

    def listed(room):
        sums = kernel.sums(x, u, target, weights=a, sampling=sampling, room=room)
        close(sums.rows, h @ target.weights.numpy())
        i, j, found = (one.numpy() for one in joined(sums.entries, u))
        np.testing.assert_allclose(found, h[i, j], 1e-4)
        return set(zip(i, j, strict=True))

    odds = h * np.add.outer(*rates) / (np.multiply.outer(*keys) % 2**31 / 2**31)
    sure, possible = (set(zip(*np.nonzero(odds > one), strict=True)) for one in (1.001, 0.999))
    assert sure <= listed(min(m, 200)) <= possible
    assert listed(1) <= possible


def check_visits(n, m, d, k, cost="sqeuclidean", compensated=True):
    """A route's pass gives the sums of just those cells whose chances beat their keys."""
    kernel, (x, a, u), (y, b, v) = problem(n, m, d, Entropy(), cost)
    rng = np.random.default_rng(2)
    cells = Cut(torch.from_numpy(rng.integers(3, size=m)), None, 128).laid_out(y)
    levels = [rng.normal(size=count) for count in (n, len(cells.centroids))]
    keys = [rng.integers(2**30, size=len(one)) * 2 + 1 for one in levels]
    chances = np.exp((np.add.outer(*levels) - cdist(x, cells.centroids, cost)) / 2).clip(max=1)
    odds = chances / (np.multiply.outer(*keys) % 2**31 / 2**31)
    clear = (np.abs(odds - 1) > 1e-3).all(1)
    visited = ((odds > 1) / chances**compensated)[:, cells.membership]
    slacks = slack(Side(x, a, u), Side(y, b, v), cost)
    h, a = np.exp(slacks / EPSILON) * visited, a * torch.from_numpy(clear)

    keys = tuple(torch.from_numpy(one).int() for one in keys)
    route = Route(cells, *map(torch.from_numpy, levels), 2.0, keys, compensated, 0.5)
    pairs = VisitedPairs(kernel.cost, x, y, u, v, route=route)
    values = torch.from_numpy(rng.normal(size=(m, k)))
    every_pair = tuple(Sampling(torch.full((one,), 1e9), torch.ones(one).int()) for one in (n, m))
    plain = Sums(Entropy(), b.float(), 0 * u, a.float(), 0 * v, sampling=every_pair, room=2 * m)
    means = Sums(Entropy(), b.float(), 0 * u, values=values.float(), moments=u.new_zeros(n, k))
    for sums in (plain, means):
        close(pairs.add_to(sums, kernel.scale).rows[clear], (h @ b.numpy())[clear], 1e-3)
    close(plain.columns, a.numpy() @ h, 1e-3)
    close(means.moments[clear], (h * b.numpy() @ values.numpy())[clear], 1e-3)
    i, j, found = (one.numpy() for one in joined(plain.entries, u))
    listed = np.zeros_like(h)
    np.add.at(listed, (i, j), found)
    close(listed[clear], h[clear], 1e-3)
    some = clear & visited.any(1)
    best = pairs.top(1, kernel.scale)[:, 0].numpy()
    close(slacks[np.arange(n), best][some], np.where(visited, slacks, -np.inf).max(1)[some])


def check_extremes():
    """Slacks of ten thousand epsilons either way, a NaN, and a row with no partner at all."""
    kernel, source, target = problem(70, 200, 3, Entropy())
    x, b, level = (
        source.points,
        target.weights.numpy(),
        source._replace(potential=0 * source.weights),
    )
    expected = -EPSILON * logsumexp(slack(level, target) / EPSILON, 1, b=b)
    for guess in (-1e4, -60.0, -30.0, 0.0, 60.0, 1e4):
        u, sums = kernel.balance(x, target, level.potential + guess)
        np.testing.assert_allclose(u, expected, atol=1e-4)
        assert sums.isfinite().all() and (sums > 0).all()
    nowhere = target._replace(potential=target.potential - torch.inf)
    assert (kernel.marginals(source, nowhere)[0] < 1e-25).all()
    target.potential[5] = torch.nan
    assert kernel.marginals(source, target)[0].isnan().all()


def check_solve(n, m, d):
    """A small problem is swept in C, and a larger one goes through sparse models."""
    _, source, target = problem(n, m, d, Entropy())
    x, y, a, b = (one.numpy() for one in (source[0], target[0], source[1], target[1]))
    plan = lot.solve(x, y, source_weights=a, target_weights=b, epsilon=0.2, tol=1e-3)
    held = np.ix_(a > 0, b > 0)
    exact = ot.sinkhorn(a[a > 0], b[b > 0], cdist(x, y, "sqeuclidean")[held], 0.2, stopThr=1e-8)
    assert np.abs(plan.dense()[held] - exact).sum() < 5e-3


def check_other_sweeps():
    """The loop in C under L2 and under penalties, against POT."""
    x, y = np.random.default_rng(0).normal(size=(2, 45, 3))
    y, a, b = y[:37] + 1, ot.unif(45), np.arange(1, 38) / 703
    costs, options = cdist(x, y, "sqeuclidean"), {"target_weights": b, "tol": 1e-3}
    for penalties in ((2.0, 5.0), (math.inf, 3.0), (0.7, math.inf)):
        named = zip(("source_penalty", "target_penalty"), penalties, strict=True)
        given = {name: one for name, one in named if one < math.inf}
        plan = lot.solve(x, y, epsilon=0.3, **options, **given).dense()
        exact = ot.unbalanced.sinkhorn_unbalanced(a, b, costs, 0.3, penalties, stopThr=1e-10)
        assert np.abs(plan - exact).sum() < 2e-3 * exact.sum()
    plan = lot.solve(x, y, epsilon=0.05, regularizer="l2", tol=1e-3).dense()
    exact = ot.smooth.smooth_ot_dual(a, ot.unif(37), costs, 0.1 * 45 * 37, stopThr=1e-14)
    assert np.abs(plan - exact).sum() < 5e-3


def kernel_in_use():
    fused = fused_for(torch.device("cpu"), torch.float32)
    return fused.name if fused and fused.takes(1) else "torch"


def check_all(sizes):
    for size, regularizer in itertools.product(sizes, (Entropy(), L2())):
        check_sums(*size, regularizer)
    check_sums(*sizes[3], Entropy(), "cosine")
    for cost, regularizer in (("euclidean", Entropy()), ("cityblock", L2())):
        check_sums(*sizes[2], regularizer, cost)
        check_searches(*sizes[3], cost=cost)
    for size in sizes:
        check_searches(*size)
        check_listing(*size)
    for size in sizes[3:7]:
        check_visits(*size)
    check_visits(*sizes[3], "euclidean", compensated=False)
    check_extremes()


if __name__ == "__main__":
    large = "large" in sys.argv
    for name in (word for word in sys.argv[1:] if word != "large"):
        os.environ["LOT_KERNEL"] = name
        check_all(SIZES + LARGE_SIZES * large)
        for size in SOLVED_SIZES * large:
            check_solve(*size)
        print(kernel_in_use())
