import numpy as np
import ot
import pytest
import torch
from scipy.spatial.distance import cdist

import lot
from tests.oracles import clouds, gaussian_matrix, reference_plan, uvp


@pytest.mark.parametrize(
    ("regularizer", "epsilon"), [("entropy", 1.0), ("entropy", 0.05), ("l2", 0.3), ("l2", 0.003)]
)
def test_default_plan_is_within_a_percent_of_the_reference(regularizer, epsilon):
    x, y, a, b = clouds()
    plan = lot.solve(
        x, y, epsilon=epsilon, regularizer=regularizer, source_weights=a, target_weights=b
    )
    costs = ot.dist(x, y)
    expected = reference_plan(regularizer, a, b, costs, epsilon)
    density = expected / np.outer(a, b)
    penalty = expected * (np.log(density + 1e-300) - 1 if regularizer == "entropy" else density)
    assert plan.converged and plan.stop_reason == "tolerance"
    assert np.abs(plan.dense() - expected).sum() < 0.01
    assert plan.transport_cost == pytest.approx((expected * costs).sum(), rel=2e-3)
    assert plan.dual_objective == pytest.approx(
        (expected * costs + epsilon * penalty).sum(), rel=1e-4
    )


def test_l2_plan_is_pots():
    x, y, _, _ = clouds()
    expected = ot.smooth.smooth_ot_dual(
        ot.unif(60), ot.unif(90), ot.dist(x, y), 2 * 0.05 * 60 * 90, numItermax=5000, stopThr=1e-13
    )
    assert np.abs(lot.solve(x, y, epsilon=0.05, regularizer="l2").dense() - expected).sum() < 0.01


def lopsided(x, y):
    return (x - y).relu().sum(-1) + 0.2 * (y - x).relu().square().sum(-1)


@pytest.mark.parametrize("cost", ["euclidean", "cosine", lopsided])
@pytest.mark.parametrize("sizes", [(60, 90), (90, 60)])
def test_other_costs(cost, sizes):
    x, y, a, b = clouds(*sizes)
    costs = (
        cdist(x, y, cost)
        if isinstance(cost, str)
        else cost(torch.tensor(x)[:, None], torch.tensor(y)).numpy()
    )
    plan = lot.solve(x, y, epsilon=0.1, cost=cost, source_weights=a, target_weights=b)
    assert np.abs(plan.dense() - ot.sinkhorn(a, b, costs, 0.1)).sum() < 0.01


@pytest.mark.parametrize("regularizer", ["entropy", "l2"])
def test_the_plans_answers_agree_with_its_matrix(regularizer):
    x, y, a, b = clouds(20, 15)
    plan = lot.solve(x, y, epsilon=0.4, regularizer=regularizer, source_weights=a, target_weights=b)
    matrix, (u, v) = plan.dense(), plan.potentials()
    t = (u[:, None] + v - ot.dist(x, y)) / 0.4
    density = np.exp(t) if regularizer == "entropy" else np.maximum(t, 0) / 2
    np.testing.assert_allclose(density * np.outer(a, b), matrix, atol=2e-5)
    np.testing.assert_allclose(plan.u(x), u, atol=5e-3)
    np.testing.assert_allclose(plan.v(y), v, atol=5e-3)
    np.testing.assert_allclose(plan.barycentric(x), matrix @ y / a[:, None], atol=5e-3)
    left, right = plan.sample(200_000)
    counts = np.zeros_like(matrix)
    np.add.at(counts, (cdist(left, x).argmin(1), cdist(right, y).argmin(1)), 1 / 200_000)
    assert np.abs(counts - matrix).sum() < 0.04
    assert np.isfinite(plan.barycentric(x * 1e3)).all()


@pytest.mark.parametrize("penalties", [(2.0, 2.0), (None, 0.5), (5.0, None)])
def test_unbalanced_plan_is_pots(penalties):
    x, y, a, b = clouds()
    plan = lot.solve(
        x,
        y,
        epsilon=0.3,
        source_weights=a,
        target_weights=b,
        source_penalty=penalties[0],
        target_penalty=penalties[1],
    )
    weights = [penalty or float("inf") for penalty in penalties]
    expected = ot.unbalanced.sinkhorn_unbalanced(
        a, b, ot.dist(x, y), 0.3, weights, numItermax=5000, stopThr=1e-10
    )
    assert plan.converged
    assert np.abs(plan.dense() - expected).sum() < 0.01 * expected.sum()
    assert plan.mass == pytest.approx(expected.sum(), rel=0.005)


@pytest.mark.parametrize("regularizer", ["entropy", "l2"])
def test_a_penalty_lets_the_plan_ignore_outliers(regularizer):
    x, y, _, _ = clouds(100, 100)
    y[:10] += 30
    plan = lot.solve(x, y, epsilon=0.2, regularizer=regularizer, target_penalty=5.0)
    assert plan.converged
    assert plan.dense()[:, :10].sum() < 1e-3
    assert plan.dense().sum(1) == pytest.approx(0.01, rel=0.02)


def test_projection_approaches_the_monge_map():
    rng, covariance = np.random.default_rng(0), np.array([[2.0, 0.8], [0.8, 1.0]])
    fresh = rng.normal(size=(1000, 2))
    true = fresh @ gaussian_matrix(np.eye(2), covariance, 0)
    errors = []
    for count, epsilon in [(100, 2.0), (1000, 0.5), (20_000, 0.1)]:
        x, y = rng.normal(size=(count, 2)), rng.multivariate_normal([0, 0], covariance, count)
        errors.append(uvp(lot.solve(x, y, epsilon=epsilon).barycentric(fresh), true))
    assert errors[0] > 3 * errors[1] > 9 * errors[2]
    assert errors[2] < 0.3


def test_dense_is_refused_past_its_limit():
    points = np.random.default_rng(0).random((10_100, 1))
    with pytest.raises(ValueError, match="100,000,000 entries"):
        lot.solve(points, points, epsilon=1.0).dense()


def test_semi_discrete_plan_gives_each_atom_its_mass():
    atoms, masses = np.array([[-2.0, 0], [2, 0], [0, 3]]), np.array([0.2, 0.3, 0.5])
    plan = lot.solve(lot.Gaussian([0.0, 0.0]), atoms, target_weights=masses, epsilon=0.1)
    drawn = cdist(plan.sample(50_000)[1], atoms).argmin(1)
    assert plan.converged
    np.testing.assert_allclose(np.bincount(drawn) / 50_000, masses, atol=0.01)
    with pytest.raises(ValueError, match="two point clouds"):
        plan.potentials()
