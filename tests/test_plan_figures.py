"""Every figure of a plan agrees with its dense matrix, at each size at which the solver changes."""

import itertools

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

import lot
from lot.solvers.checks.cost import CostEstimate

pytestmark = pytest.mark.filterwarnings("ignore::lot.VerdictWarning")

DATA = {
    "smooth": lambda rng, n, side: (1 + 0.3 * side) * rng.normal(size=(n, 3)) + side,
    "repeated": lambda rng, n, side: rng.poisson(0.3, (n, 3)).astype(float),
    "heavy tails": lambda rng, n, side: rng.lognormal(0.5 * side, 1 + 0.5 * side, (n, 3)),
    "far": lambda rng, n, side: rng.normal(size=(n, 2)) + 20 * side,
    "wide": lambda rng, n, side: rng.normal(size=(n, 24)) + 0.2 * side,
}
PENALTIES = [(None, None), (1.0, None), (None, 1.0), (1.0, 1.0)]


def sides(kind, n, seed=0):
    rng = np.random.default_rng([seed, n])
    return DATA[kind](rng, n, 0), DATA[kind](rng, n + n // 7, 1), rng


def assert_figures_are_the_matrixs(plan, x, y, rng):
    assert plan.converged
    matrix = plan.dense()
    rows, columns, mass = matrix.sum(1), matrix.sum(0), matrix.sum()
    costs = cdist(x, y, "sqeuclidean")
    cost = np.vdot(matrix, costs) / mass
    assert plan.transport_cost == pytest.approx(cost, rel=0.002)
    assert plan.verdict["transport_cost"] == plan.diagnostics.transport_cost == plan.transport_cost
    assert plan.mass == pytest.approx(mass, rel=0.01, abs=0)
    for found, own in zip(plan.marginals(), (rows, columns), strict=True):
        assert np.abs(found - own).sum() < 0.01 * mass

    giving, getting, unit = rows > 1e-290, columns > 1e-290, y.std()
    means = matrix[giving] @ y / rows[giving, None]
    np.testing.assert_allclose(plan.barycentric(x)[giving], means, atol=1e-3 * unit)
    np.testing.assert_allclose(plan.pull(y)[giving], means, atol=1e-3 * unit)
    pushed = matrix[:, getting].T @ x / columns[getting, None]
    np.testing.assert_allclose(plan.push(x)[getting], pushed, atol=1e-3 * unit)
    # Asked about some rows alone, the plan finds their potential anew.
    misses = np.abs(plan.barycentric(x[giving][1:]) - means[1:]).max(1)
    assert misses @ rows[giving][1:] < 0.01 * unit * mass

    i, j = plan.sample(2000, seed=int(rng.integers(99)), indices=True)
    spread = np.sqrt(np.vdot(matrix, (costs - cost) ** 2) / mass / 2000)
    # A draw balances its row afresh, which may move the very edge of a sparse row.
    assert np.mean(matrix[i, j] == 0) <= 0.001
    assert abs(costs[i, j].mean() - cost) < 5 * spread + 0.01 * cost
    largest = plan.sparse(top_k=1).max(1).toarray().ravel()
    assert np.abs(largest - matrix.max(1)).sum() < 0.002 * mass


SMALL = [
    case
    for case in itertools.product(DATA, ["entropy", "l2"], PENALTIES)
    if case != ("far", "l2", (1.0, 1.0))
]


@pytest.mark.parametrize(("kind", "regularizer", "penalties"), SMALL)
def test_a_small_plan(kind, regularizer, penalties):
    x, y, rng = sides(kind, 90)
    weights = rng.random(90) + 0.1 if kind == "smooth" else None
    plan = lot.solve(
        x,
        y,
        regularizer=regularizer,
        source_weights=weights,
        source_penalty=penalties[0],
        target_penalty=penalties[1],
    )
    assert_figures_are_the_matrixs(plan, x, y, rng)


# Past 2^19 pairs the aim changes, past 2^22 cells go first and the loop leaves C, past 2^24 the
# checks are sampled, and past 2^25 the density is no longer kept.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "kind", "regularizer", "penalties"),
    [
        (700, "heavy tails", "entropy", (None, None)),
        (700, "repeated", "l2", (1.0, 1.0)),
        (2000, "far", "entropy", (1.0, 1.0)),
        (2000, "heavy tails", "entropy", (1.0, None)),
        (2000, "smooth", "l2", (None, 1.0)),
        (4000, "repeated", "entropy", (None, None)),
        (4000, "wide", "entropy", (1.0, 1.0)),
        (4000, "far", "entropy", (1.0, 1.0)),
        (5600, "repeated", "l2", (None, None)),
        (5600, "wide", "entropy", (None, None)),
    ],
)
def test_a_larger_plan(n, kind, regularizer, penalties):
    x, y, rng = sides(kind, n)
    plan = lot.solve(
        x, y, regularizer=regularizer, source_penalty=penalties[0], target_penalty=penalties[1]
    )
    assert_figures_are_the_matrixs(plan, x, y, rng)


@pytest.mark.parametrize("kind", ["repeated", "smooth", "far"])
@pytest.mark.parametrize("regularizer", ["entropy", "l2"])
def test_the_cost_from_sampled_rows(kind, regularizer):
    x, y, _ = sides(kind, 1200)
    plan = lot.solve(x, y, regularizer=regularizer)
    estimate = CostEstimate(exact_pairs=1000, min_rows=32, growth=2, relative_error=0.01)
    found = estimate.of(plan.problem.kernel, plan.sides, seed=0)
    assert found == pytest.approx(np.vdot(plan.dense(), cdist(x, y, "sqeuclidean")), rel=0.03)


def relaxed_plan(costs, epsilon, penalty):
    """The shape of the plan, by plain iterations on logarithms, which nothing can underflow."""
    u, v = np.zeros(len(costs)), np.zeros(costs.shape[1])
    factor = -epsilon * penalty / (epsilon + penalty)
    for _ in range(600):
        u = factor * logsumexp((v - costs) / epsilon, 1, b=1 / len(v))
        v = factor * logsumexp((u - costs.T) / epsilon, 1, b=1 / len(u))
    logs = (u[:, None] + v - costs) / epsilon - np.log(costs.size)
    return np.exp(logs - logsumexp(logs)), logsumexp(logs)


@pytest.mark.parametrize("gap", [6, 20, 200])
@pytest.mark.parametrize("by_table", [False, True])
def test_almost_no_mass_moves(gap, by_table):
    x, y, _ = sides("smooth", 40)
    costs = cdist(x, y + gap, "sqeuclidean")
    given = {"cost_matrix": costs} if by_table else {"source": x, "target": y + gap}
    plan = lot.solve(**given, epsilon=0.1, source_penalty=1, target_penalty=1)
    shape, log_mass = relaxed_plan(costs, 0.1, 1)
    assert plan.converged and plan.mass == pytest.approx(np.exp(log_mass), rel=0.01, abs=0)
    assert plan.transport_cost == pytest.approx(np.vdot(shape, costs), rel=1e-3)
    assert "almost no mass moves" in plan.verdict["advice"][0]
    drawn = np.bincount(plan.sample(4000, seed=0, indices=True)[0], minlength=40) / 4000
    assert np.abs(drawn - shape.sum(1)).max() < 0.04


def test_a_sparse_plan_with_little_mass_is_solved_and_one_with_none_refused():
    x, y, rng = sides("smooth", 40)
    options = {"regularizer": "l2", "source_penalty": 1, "target_penalty": 1}
    plan = lot.solve(x, y + 2, **options)
    assert plan.mass < 0.01
    assert_figures_are_the_matrixs(plan, x, y + 2, rng)
    with pytest.raises(ValueError, match=r"almost no mass moves.*entropy"):
        lot.solve(x, y + 20, **options)


@pytest.mark.parametrize("side", ["source_penalty", "target_penalty"])
def test_a_penalty_leaves_no_row_of_a_sparse_plan_without_mass(side):
    x, y = np.random.default_rng(0).normal(size=(2, 200, 2))
    plan = lot.solve(x, y + 2.5, regularizer="l2", **{side: 1.0})
    matrix = plan.dense()
    np.testing.assert_allclose(plan.pull(y), matrix @ y / matrix.sum(1)[:, None], atol=1e-3)
    np.testing.assert_allclose(plan.push(x), matrix.T @ x / matrix.sum(0)[:, None], atol=1e-3)
