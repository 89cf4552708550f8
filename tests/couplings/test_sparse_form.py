"""A plan in sparse form answers every question, as POT's matrix would."""

import pickle

import numpy as np
import ot
import pytest

import lot
from tests.oracles import clouds, uvp
from tests.solvers.own import Simplex

X, Y, A, B = clouds(200, 260)
MATRIX = ot.emd(A, B, ot.dist(X, Y))


@pytest.fixture(scope="module")
def plan():
    return lot.solve(X, Y, source_weights=A, target_weights=B, solver=Simplex())


def test_its_figures(plan):
    assert plan.converged and plan.epsilon == plan.recipe.epsilon == 0
    assert plan.transport_cost == pytest.approx((MATRIX * ot.dist(X, Y)).sum())
    assert plan.dual_objective == pytest.approx(plan.transport_cost)
    assert plan.verdict["advice"] == []


def test_its_entries_and_means(plan):
    np.testing.assert_allclose(plan.dense(), MATRIX, atol=1e-15)
    np.testing.assert_allclose(plan.reversed().dense(), MATRIX.T, atol=1e-15)
    np.testing.assert_allclose(plan.sparse(mass=1).toarray(), MATRIX, atol=1e-15)
    np.testing.assert_allclose(plan.sparse(top_k=1).sum(1), MATRIX.max(1))
    np.testing.assert_allclose(np.concatenate(plan.marginals()), np.concatenate([A, B]))
    np.testing.assert_allclose(plan.barycentric(X), MATRIX @ Y / A[:, None])
    np.testing.assert_allclose(plan.push(X), MATRIX.T @ X / B[:, None])
    shares = plan.transfer_labels(X[:, 0] > 0)[1]
    np.testing.assert_allclose(shares[:, 1], MATRIX.T @ (X[:, 0] > 0) / B, atol=1e-6)


def test_its_draws(plan):
    rows, columns = plan.sample(200_000, seed=0, indices=True)
    counts = np.zeros_like(MATRIX)
    np.add.at(counts, (rows, columns), 1 / len(rows))
    assert np.abs(counts - MATRIX).sum() < 0.06 and not counts[MATRIX == 0].any()
    assert MATRIX[np.arange(200), plan.partners(X)].all()
    x, y = plan.sample(50, seed=1)
    assert np.isin(x, X).all() and np.isin(y, Y).all()
    assert np.isin(plan.interpolate(1, 20).round(9), Y.round(9)).all()


def test_it_is_stored(plan, tmp_path):
    lot.Transport(plan).save(tmp_path / "t.pt")
    for again in (lot.load(tmp_path / "t.pt").plan, pickle.loads(pickle.dumps(plan))):
        assert np.array_equal(again.dense(), plan.dense()) and again.recipe == plan.recipe


def test_a_map_learns_it():
    x, y, new = np.random.default_rng(0).normal(size=(3, 600, 2))
    transport = lot.fit(x, 2 * y + 1, solver=Simplex(), max_steps=60, inverse=True)
    assert uvp(transport(new), 2 * new + 1) < 3 and uvp(transport.inverse(2 * new + 1), new) < 3
    assert transport.recipe.reasons["debias"] == "the plan has no blur"
    assert transport.recipe.epsilon == 0


def test_right_marginals_do_not_make_it_converged():
    class Identity(lot.Solver):
        def solve(self, problem, init=None, budget=None):
            rows = np.arange(200)
            return lot.Solution.from_entries(
                problem, rows=rows, columns=rows, masses=np.full(200, 1 / 200), v=0 * rows
            )

    with pytest.warns(lot.ConvergenceWarning, match="not optimal"):
        assert not lot.solve(X, Y[:200], solver=Identity()).converged


def test_a_point_has_the_partners_of_all_its_copies():
    x, y = (X[:, :1] > 0) * 1.0, Y[:200, :1]
    plan, low = lot.solve(x, y, solver=Simplex()), int((x == 0).sum())
    ordered = np.sort(y[:, 0])
    np.testing.assert_allclose(
        plan.barycentric([0, 1]), [ordered[:low].mean(), ordered[low:].mean()]
    )
    assert len(set(plan.partners(x, seed=0))) > 100


@pytest.mark.parametrize("solver", ["auto", Simplex()], ids=["dual", "sparse"])
def test_equal_rows_in_different_groups_keep_to_their_own(solver):
    x, y, groups = X.round(), Y[:200].round(), np.arange(200) % 2
    plan = lot.solve(x, y, source_groups=groups, target_groups=groups, solver=solver)
    assert plan.converged and np.array_equal(groups[plan.partners(x)], groups)
    np.testing.assert_allclose(plan.barycentric(x), plan.pull(y), atol=1e-3)
