"""The default epsilon, and rows far from the rest."""

import numpy as np
import pytest

import lot
from lot.solvers.cells import Quantizer

X, Y = np.random.default_rng(0).normal(size=(2, 900, 2))
pytestmark = pytest.mark.filterwarnings("ignore::lot.VerdictWarning")


@pytest.mark.parametrize("gap", [30, 3000])
def test_the_default_blur_is_narrower_than_a_cluster(gap):
    centres = gap * np.array([[0, 0], [1, 0], [0, 1]]).repeat(300, 0)
    plan = lot.solve(X + centres, 2 * Y + centres)
    assert plan.converged and plan.verdict["default_epsilon"]
    assert (plan.barycentric(X + centres) - centres).std() == pytest.approx(2, rel=0.2)
    assert f"epsilon {plan.epsilon:.3g} (chosen from the data)" in str(plan.verdict)


def test_heavy_tails_do_not_blur_the_bulk():
    x, y = np.exp(2 * X), np.exp(2 * Y)
    quartiles = [np.quantile(one, 0.25) for one in (lot.solve(x, y).barycentric(x), y)]
    assert quartiles[0] == pytest.approx(quartiles[1], rel=0.5)


@pytest.mark.full_report
def test_a_column_that_decides_the_plan_is_named_and_the_option_mends_it():
    x, y = X * [1, 100], Y * [3, 100]
    with pytest.warns(lot.VerdictWarning, match=r"column 1 .*standardize=True"):
        assert lot.solve(x, y).epsilon < lot.solve(x[:, 1], y[:, 1]).epsilon / 2
    transport = lot.fit(x, y, standardize=True, max_steps=50)
    assert transport.verdict["advice"] == []
    np.testing.assert_allclose(transport(x).std(0), y.std(0), rtol=0.05)


@pytest.mark.parametrize(
    ("side", "rows", "code"),
    [(1, [7], 999_999), (0, [3, 500], -9999), (1, list(range(20)), 999), (0, [1], 2**31)],
)
def test_far_rows_change_nothing_for_the_rest_and_are_named(side, rows, code):
    spoiled, clean = [X[: 400 + 200].copy(), Y[:500] + 3], [X[:600], Y[:500] + 3]
    spoiled[side][rows, 0], clean[side] = code, np.delete(clean[side], rows, 0)
    with pytest.warns(lot.VerdictWarning, match=f"rows? {rows[0]}.* far from the rest"):
        transport = lot.fit(*spoiled, max_steps=60, inverse=True)
    expected = lot.fit(*clean, max_steps=60, inverse=True)
    assert transport.plan.epsilon == pytest.approx(expected.plan.epsilon)
    np.testing.assert_allclose(transport(X), expected(X), atol=0.05)
    np.testing.assert_allclose(transport.inverse(Y + 3), expected.inverse(Y + 3), atol=0.05)
    verdict = transport.verdict
    assert verdict[("far_source_rows", "far_target_rows")[side]] == rows
    assert verdict["distance_noise"] == pytest.approx(expected.verdict["distance_noise"])


def test_far_rows_leave_the_other_cells_where_they_were():
    spoiled = np.vstack([X, [[1e9, 0]]])
    clean, cells = (Quantizer().cells_of(lot.PointCloud(points), 0)(48) for points in (X, spoiled))
    np.testing.assert_allclose(cells.points[:-1], clean.points)
    assert cells.weights[-1] == pytest.approx(1 / 901) and cells.points[-1, 0] == 1e9


def test_a_far_cluster_of_some_size_is_data():
    x = X + 50 * (np.arange(900) < 36)[:, None]
    assert lot.solve(x, x).verdict["far_source_rows"] == []


def test_a_row_beyond_float64_is_an_error():
    with pytest.raises(ValueError, match=r"row 900 of the target .* missing value"):
        lot.solve(X, np.vstack([Y, [[0, 9.97e36]]]))
