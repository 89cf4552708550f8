"""`sample` and `interpolate`, against closed forms."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch

import lot
from experiments.conditionals import MixturePair
from tests.oracles import clouds, gaussian_matrix

FIRST, SECOND = np.array([[1.0, 0.4], [0.4, 0.5]]), np.array([[2.0, -0.9], [-0.9, 1.0]])
SHIFT, EPSILON = np.array([3.0, -1.0]), 0.8
MATRIX = gaussian_matrix(FIRST, SECOND, EPSILON)


@pytest.fixture(scope="module", params=["clouds", "continuous"])
def plan(request):
    sides = [lot.Gaussian([0.0, 0.0], FIRST), lot.Gaussian(SHIFT, SECOND)]
    if request.param == "clouds":
        sides = [one.cloud(side, count=20_000).points.numpy() for side, one in enumerate(sides)]
    return lot.solve(*sides, epsilon=EPSILON)


@pytest.mark.parametrize("smooth", ["auto", True])
def test_draws_at_a_new_point_have_the_gaussian_conditional(plan, smooth):
    x = np.array([0.7, -0.2])
    draws = lot.Transport(plan).sample(np.tile(x, (20_000, 1)), seed=0, smooth=smooth)
    np.testing.assert_allclose(draws.mean(0), SHIFT + MATRIX @ x, atol=0.05)
    np.testing.assert_allclose(np.cov(draws.T), EPSILON / 2 * MATRIX, atol=0.04)


@pytest.mark.parametrize("t", [0, 0.3, 1])
def test_the_interpolation_has_the_bridges_moments(plan, t):
    draws, cross = np.asarray(plan.interpolate(t, 8000, seed=1)), FIRST @ MATRIX
    mixed = t * (1 - t) * (cross + cross.T + EPSILON / 2 * np.eye(2))
    np.testing.assert_allclose(draws.mean(0), t * SHIFT, atol=0.05)
    np.testing.assert_allclose(
        np.cov(draws.T), (1 - t) ** 2 * FIRST + t**2 * SECOND + mixed, atol=0.06
    )


def test_debiasing_restores_the_spread_that_a_sparse_sample_loses():
    noise, scales = np.random.default_rng(0).normal(size=(2, 1500, 24)), np.linspace(0.5, 2, 24)
    sparse = lot.solve(noise[0], noise[1] * scales, epsilon=0.2)
    plain, mended = (sparse.interpolate(0.5, 4000, seed=0, debias=one) for one in (False, True))
    true = (((1 + scales) / 2) ** 2).sum()
    assert plain.var(0).sum() < 0.9 * true and mended.var(0).sum() == pytest.approx(true, rel=0.04)


def test_debiasing_leaves_a_dense_sample_as_it_is(plan):
    plain, mended = (plan.interpolate(0.5, 500, seed=0, debias=one) for one in (False, True))
    np.testing.assert_allclose(plain, mended)


def test_the_mixture_construction():
    pair = MixturePair(2, seed=7)
    transport = lot.Transport(lot.solve(pair.source, pair, epsilon=2 * pair.epsilon))
    x = pair.source.sample(12, torch.Generator().manual_seed(0))
    draws = transport.sample(x.repeat_interleave(8000, 0), seed=0).view(12, 8000, 2)
    independent = pair.sample(12 * 8000, torch.Generator().manual_seed(1)).view(12, 8000, 2)
    assert pair.score(x, draws) < 0.1 < 2 < pair.score(x, independent)


@pytest.mark.parametrize(
    "options",
    [{"regularizer": "l2", "epsilon": 0.05}, {"epsilon": 0.5, "target_penalty": 1.0}],
    ids=["l2", "unbalanced"],
)
@pytest.mark.parametrize("inverse", [False, True])
def test_draws_on_a_support_follow_the_dense_plan(options, inverse):
    x, y, a, b = clouds(20, 30)
    plan = lot.solve(x, y, source_weights=a, target_weights=b, tol=1e-4, **options)
    ours, theirs, row = (y, x, plan.dense()[:, 4]) if inverse else (x, y, plan.dense()[4])
    draws = lot.Transport(plan).sample(np.tile(ours[4], (20_000, 1)), seed=0, inverse=inverse)
    shares = (draws[:, None] == theirs).all(2).mean(0)
    np.testing.assert_allclose(shares, row / row.sum(), atol=0.012)


def test_an_unbalanced_path_starts_from_the_mass_that_moves():
    x = np.concatenate([clouds()[0], np.full((20, 3), 9.0)])
    plan = lot.solve(x, clouds()[1], epsilon=0.5, source_penalty=2.0)
    assert plan.interpolate(0, 500, seed=0).max() < 5


def test_seeds_units_and_kinds(tmp_path):
    x, y = (pd.DataFrame(side * [1, 100, 1e4], columns=list("abc")) for side in clouds()[:2])
    transport = lot.fit(x, y, standardize=True, max_steps=0)
    first = transport.sample(x.assign(note="kept"), seed=3)
    assert (first["note"] == "kept").all() and not transport.sample(x).equals(transport.sample(x))
    assert np.isclose(first["c"].to_numpy()[:, None], y["c"].to_numpy()).any(1).all()
    transport.sample(y, inverse=True)
    transport.save(tmp_path / "t.pt")
    for other in (lot.load(tmp_path / "t.pt"), copy.deepcopy(transport)):
        pd.testing.assert_frame_equal(other.sample(x, seed=3), first[list("abc")])
    assert transport.sample(np.empty((0, 3))).shape == (0, 3)
    with pytest.raises(ValueError, match=r"t must be in \[0, 1\]"):
        transport.plan.interpolate(2, 5)
    with pytest.raises(ValueError, match="smooth draws need"):
        lot.Transport(lot.solve(x, y, cost="cosine")).sample(x, smooth=True)
