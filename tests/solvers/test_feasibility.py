"""Forbidden pairs."""

from contextlib import nullcontext

import numpy as np
import ot
import pytest
import torch

import lot
from tests.oracles import clouds, reference_plan

X, Y, A, B = clouds(40, 60)
ALLOWED = np.random.default_rng(0).random((40, 60)) < 0.5


def near(radius):
    def cost(x, y):
        costs = torch.cdist(x, y) ** 2
        return costs.masked_fill((x[:, :1] - y[:, 0]).abs() > radius, torch.inf)

    return cost


@pytest.mark.parametrize(("regularizer", "epsilon"), [("entropy", 0.5), ("l2", 0.1)])
@pytest.mark.parametrize("way", ["mask", "cost"])
def test_a_forbidden_pair_gets_no_mass(way, regularizer, epsilon):
    allowed = ALLOWED if way == "mask" else np.abs(X[:, :1] - Y[:, 0]) <= 2.8
    option = {"mask": allowed} if way == "mask" else {"cost": near(2.8)}
    weights = {"source_weights": A, "target_weights": B}
    plan = lot.solve(X, Y, epsilon=epsilon, regularizer=regularizer, **weights, **option)
    costs = np.where(allowed, ot.dist(X, Y), 1e4)
    expected = reference_plan(regularizer, A, B, costs, epsilon)
    assert plan.converged and not allowed.all() and not plan.dense()[~allowed].any()
    assert np.abs(plan.dense() - expected).sum() < 0.01
    assert plan.transport_cost == pytest.approx((expected * costs).sum(), rel=0.005)
    np.testing.assert_allclose(plan.barycentric(X), expected @ Y / A[:, None], atol=0.02)


def test_a_masked_transport_is_saved_whole(tmp_path):
    transport = lot.fit(X, Y, mask=torch.tensor(ALLOWED), max_steps=5, inverse=True)
    transport.save(tmp_path / "t.pt")
    loaded = lot.load(tmp_path / "t.pt")
    assert (loaded.plan.dense() == transport.plan.dense()).all()
    assert (loaded(X) == transport(X)).all() and loaded.plan.sample(3)[1].shape == (3, 3)


def blocks(rows, columns):
    return (np.arange(40) < rows)[:, None] == (np.arange(60) < columns)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mask": ALLOWED & (np.arange(60) != 9)}, "infeasible: every pair of row 9 of the target"),
        ({"mask": blocks(20, 29)}, "infeasible: 20 source rows hold 50.00% .* only 48.33%"),
        ({"mask": blocks(20, 29) | (np.arange(40) >= 20)[:, None]}, "infeasible: 20 source rows"),
        ({"cost": near(0.1)}, "infeasible"),
        ({"mask": ALLOWED.T}, r"must be a \(40, 60\) table"),
    ],
)
def test_an_infeasible_problem_says_so(options, message):
    with pytest.raises(ValueError, match=message):
        lot.solve(X, Y, **options)


def test_penalties_make_unequal_blocks_feasible():
    plan = lot.solve(X, Y, mask=blocks(20, 25), source_penalty=5.0, target_penalty=5.0)
    assert plan.converged and not plan.dense()[~blocks(20, 25)].any()


@pytest.mark.parametrize("seed", range(12))
def test_a_mask_is_refused_just_if_pot_needs_a_forbidden_pair(seed):
    rng = np.random.default_rng(seed)
    x, y = (rng.random((count, 1 + seed % 2)) for count in rng.integers(20, 120, 2))
    distances = ot.dist(x, y, "euclidean")
    mask = distances < rng.uniform(0.08, 0.3)
    mask |= (distances == distances.min(0)) | (distances == distances.min(1, keepdims=True))
    infeasible = ot.emd2([], [], 1.0 - mask) > 1e-6
    with pytest.raises(ValueError, match="infeasible") if infeasible else nullcontext():
        lot.solve(x, y, mask=mask)
