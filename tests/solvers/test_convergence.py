import numpy as np
import pytest

import lot
from lot.solvers.checks.figures import Diagnostics
from lot.solvers.checks.marginals import MarginalCheck
from tests.oracles import exact_marginal_error


def surveyed_error(kernel, sides, **options):
    return Diagnostics.of(MarginalCheck().survey(kernel, sides, **options)[0]).marginal_error


def awkward_clouds(kind, count=9000):
    rng = np.random.default_rng(1)
    x, y = rng.normal(size=(count, 3)), rng.normal(size=(count + 500, 3)) * [1, 2, 0.5]
    if kind == "heavy tails":
        x, y = rng.standard_t(2, x.shape), rng.standard_t(2.5, y.shape)
    if kind == "far clusters":
        x[:20] += 15
        y[-35:] += [14, 18, 12]
    if kind == "high dimension":
        x, y = rng.normal(size=(5000, 24)), rng.random((4000, 24)) * 3
    return x, y


@pytest.mark.parametrize("kind", ["plain", "heavy tails", "far clusters", "high dimension"])
@pytest.mark.parametrize("regularizer", ["entropy", "l2"])
def test_reported_error_is_within_a_quarter_of_the_exact_one(kind, regularizer):
    x, y = awkward_clouds(kind)
    plan = lot.solve(x, y, regularizer=regularizer)
    assert plan.converged
    assert plan.marginal_error == pytest.approx(exact_marginal_error(plan, x, y), rel=0.25)


@pytest.fixture(scope="module")
def spoiled():
    x, y = awkward_clouds("far clusters")
    plan = lot.solve(x, y, epsilon=1.0)
    plan.sides[0].potential[:20] += 3
    return plan, exact_marginal_error(plan, x, y)


@pytest.mark.parametrize("seed", range(3))
def test_an_error_hidden_in_a_small_far_cluster_is_found(spoiled, seed):
    plan, exact = spoiled
    found = surveyed_error(plan.problem.kernel, plan.sides, seed=seed)
    assert found == pytest.approx(exact, rel=0.25)


def test_a_check_that_is_all_noise_never_reports_no_error():
    """The Gaussians' plan is exact, and 3% too much mass is lost in the noise of 2,000 draws."""
    sides = (lot.Gaussian(np.zeros(8)), lot.Gaussian(np.zeros(8)))
    plan = lot.solve(*sides, epsilon=4.0, max_steps=0, tol=0)
    source, target = (side.rows(slice(2000)) for side in plan.sides)
    source, target = (
        one._replace(weights=one.weights / one.weights.sum()) for one in (source, target)
    )
    source.potential.add_(0.03 * plan.epsilon)
    for seed in range(3):
        error = surveyed_error(plan.problem.kernel, (source, target), seed=seed, drawn=(True, True))
        assert 0.01 < error < 0.15
