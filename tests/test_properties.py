"""Random problems, changed in ways whose effect is known, against POT."""

import numpy as np
import ot
import pytest
from hypothesis import given, settings, strategies as st

import lot

pytestmark = [
    pytest.mark.parametrize("regularizer", ["entropy", "l2"]),
    pytest.mark.filterwarnings("ignore::lot.VerdictWarning", "ignore:.*Sinkhorn did not"),
]
quick = settings(max_examples=8, deadline=None, derandomize=True, database=None)
EPSILON = {"entropy": 0.5, "l2": 0.1}


@st.composite
def problems(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    n, m, dim = draw(st.integers(20, 40)), draw(st.integers(20, 40)), draw(st.integers(1, 5))
    return rng.normal(size=(n, dim)), 1.5 * rng.normal(size=(m, dim)) + 0.5, rng


def pots_plan(x, y, regularizer):
    a, b, costs, epsilon = ot.unif(len(x)), ot.unif(len(y)), ot.dist(x, y), EPSILON[regularizer]
    if regularizer == "entropy":
        return ot.sinkhorn(a, b, costs, epsilon, numItermax=10_000)
    weight = 2 * epsilon * costs.size
    return ot.smooth.smooth_ot_dual(a, b, costs, weight, numItermax=5000, stopThr=1e-14)


def solved(x, y, regularizer, unit=1.0, **options):
    epsilon = EPSILON[regularizer] * unit**2
    plan = lot.solve(x, y, regularizer=regularizer, epsilon=epsilon, **options)
    assert plan.converged
    return plan


def assert_is_pots(matrix, x, y, regularizer):
    assert np.abs(matrix - pots_plan(x, y, regularizer)).sum() < 0.01


@quick
@given(problem=problems(), first=st.floats(-1e6, 1e6), second=st.floats(-1e3, 1e3))
def test_translation(regularizer, problem, first, second):
    x, y, _ = problem
    assert_is_pots(solved(x + first, y + first + second, regularizer).dense(), x, y, regularizer)


@quick
@given(problem=problems(), power=st.floats(-9, 9))
def test_scaling(regularizer, problem, power):
    (x, y, _), unit = problem, 10**power
    assert_is_pots(solved(x * unit, y * unit, regularizer, unit).dense(), x, y, regularizer)
    plain, scaled = (lot.solve(x * k, y * k, regularizer=regularizer) for k in (1, unit))
    assert scaled.epsilon == pytest.approx(plain.epsilon * unit**2, rel=0.01)


@quick
@given(problem=problems())
def test_permutation(regularizer, problem):
    x, y, rng = problem
    rows, columns = rng.permutation(len(x)), rng.permutation(len(y))
    matrix = solved(x[rows], y[columns], regularizer).dense()
    assert_is_pots(matrix[rows.argsort()][:, columns.argsort()], x, y, regularizer)


@quick
@given(problem=problems())
def test_duplicated_rows(regularizer, problem):
    x, y, rng = problem
    rows = np.arange(len(x)).repeat(counts := rng.integers(1, 5, len(x)))
    matrix = solved(x[rows], y, regularizer, source_weights=1 / counts[rows]).dense()
    assert_is_pots(np.eye(len(x))[rows].T @ matrix, x, y, regularizer)


@quick
@given(problem=problems(), count=st.integers(1, 30), where=st.floats(-1e4, 1e4))
def test_zero_weights(regularizer, problem, count, where):
    x, y, rng = problem
    extra, weights = rng.normal(size=(count, y.shape[1])) + where, [1] * len(y) + [0] * count
    matrix = solved(x, np.vstack([y, extra]), regularizer, target_weights=weights).dense()
    assert not matrix[:, len(y) :].any()
    assert_is_pots(matrix[:, : len(y)], x, y, regularizer)


def assert_costs_as_pots_exact_plan(x, y, regularizer):
    """Mass moves so far here that the blur's own cost is under a percent of the whole."""
    exact = ot.emd2([], [], ot.dist(x, y))
    assert solved(x, y, regularizer).transport_cost == pytest.approx(exact, rel=0.05)


@quick
@given(problem=problems(), clusters=st.integers(2, 5), gap=st.floats(100, 3000))
def test_clusters(regularizer, problem, clusters, gap):
    x, y, rng = problem
    x[:, 0] += gap * (np.arange(len(x)) % clusters)
    y[:, 0] += gap * np.sort(rng.integers(0, clusters + 1, len(y)))
    assert_costs_as_pots_exact_plan(x, y, regularizer)


@quick
@given(problem=problems(), power=st.floats(2.5, 6), side=st.integers(0, 1))
def test_outliers(regularizer, problem, power, side):
    problem[side][3, 0] = 10**power
    assert_costs_as_pots_exact_plan(*problem[:2], regularizer)
    verdict = solved(*problem[:2], regularizer).verdict
    assert verdict[("far_source_rows", "far_target_rows")[side]] == [3]
