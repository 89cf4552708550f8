"""Solves and questions whose passes skip pairs, at a size where the whole matrix can judge them."""

import logging

import numpy as np
import ot
import pytest

import lot
from lot.reductions.visits import VisitedPairs
from tests.oracles import EAGER_SKIPPING, exact_marginal_error, skipping_solver


def pair(kind="normal", n=7000, m=6000, dim=3):
    rng = np.random.default_rng(0)
    draw = {
        "normal": lambda count: rng.normal(size=(count, dim)),
        "student": lambda count: rng.standard_t(3, (count, dim)),
        "copies": lambda count: rng.poisson(4, (count, dim)).astype(float),
    }[kind]
    return draw(n), draw(m) * 1.3 + 0.5


@pytest.fixture
def routed(monkeypatch):
    """The shape of every sum that skipped pairs."""
    shapes, add = [], VisitedPairs._add_own_rows

    def counted(pairs, *given):
        shapes.append((len(pairs.x), len(pairs.y)))
        return add(pairs, *given)

    monkeypatch.setattr(VisitedPairs, "_add_own_rows", counted)
    return shapes


@pytest.mark.parametrize("kind", ["normal", "student", "copies"])
def test_the_error_over_all_pairs_is_the_one_reported(kind, routed):
    x, y = pair(kind)
    plan = lot.solve(x, y, epsilon=0.2, solver=skipping_solver())
    true = exact_marginal_error(plan, x, y)
    assert routed and plan.converged and true <= 0.01
    assert plan.marginal_error == pytest.approx(true, rel=0.25)


@pytest.mark.parametrize(
    "options",
    [
        {"cost": "euclidean", "epsilon": 0.05},
        {"cost": "cosine", "epsilon": 0.02},
        {"source_penalty": 2.0, "target_penalty": 2.0, "epsilon": 0.2},
        {"source_weights": np.random.default_rng(1).lognormal(size=7000), "epsilon": 0.2},
    ],
    ids=lambda options: next(iter(options)),
)
def test_it_finds_the_plan_that_whole_passes_find(options, routed):
    x, y = pair()
    plan = lot.solve(x, y, solver=skipping_solver(), **options)
    assert routed and plan.converged
    assert np.abs(plan.dense() - lot.solve(x, y, tol=1e-3, **options).dense()).sum() < 0.03


def test_a_tolerance_that_skipping_cannot_reach_is_met_by_whole_passes():
    x, y = pair(n=3000, m=2500)
    plan = lot.solve(x, y, epsilon=1.0, tol=1e-4, solver=skipping_solver())
    assert np.abs(plan.dense() - ot.sinkhorn([], [], ot.dist(x, y), 1.0)).sum() < 1e-3


def test_a_solve_that_goes_on_from_an_events_restart_ends_as_an_unbroken_one(routed):
    events, solver = [], skipping_solver()
    plan = lot.solve(*pair(), epsilon=0.2, solver=solver, on_iteration=events.append)
    restart, whole = next(one.restart for one in events if one.restart), len(routed)
    resumed = solver.solve(plan.problem, restart, lot.Budget())
    assert 0 < len(routed) - whole < whole
    np.testing.assert_array_equal(resumed.coupling.sides[1].potential, plan.sides[1].potential)


@pytest.fixture(scope="module")
def answered():
    plan = lot.solve(*pair(), epsilon=0.15)
    return plan, plan.dense()


@pytest.fixture
def eager(monkeypatch, caplog):
    monkeypatch.setattr("lot.couplings.dual.Skipping", lambda: EAGER_SKIPPING)
    with caplog.at_level(logging.INFO, "lot"):
        yield caplog


def test_means_are_within_the_tolerance_and_the_log_says_what_was_skipped(answered, eager):
    (plan, dense), (x, y) = answered, pair()
    for found, matrix, values in ((plan.pull(y), dense, y), (plan.push(x), dense.T, x)):
        rows = matrix / matrix.sum(1, keepdims=True)
        spreads = np.sqrt((rows @ values**2 - (rows @ values) ** 2).sum(1))
        assert 1e-4 < (np.linalg.norm(found - rows @ values, axis=1) / spreads).mean() < 0.02
    assert eager.text.count("a pass visits") == 2


def test_with_no_tolerance_every_pair_is_visited(answered, eager):
    (plan, dense), y = answered, pair()[1]
    np.testing.assert_allclose(plan.pull(y, tol=0), dense @ y / dense.sum(1)[:, None], atol=1e-4)
    assert "a pass visits" not in eager.text
    with pytest.raises(ValueError, match="tol is a share"):
        plan.pull(y, tol=-1)


@pytest.mark.parametrize("classes", [4, 150])
def test_labels_of_some_rows_are_carried_over(answered, eager, classes):
    (plan, dense), x = answered, pair()[0]
    labels = np.where(np.arange(len(x)) % 5, x[:, 0].argsort().argsort() * classes // len(x), -1)
    votes = dense.T @ (labels[:, None] == np.arange(classes))
    shares = plan.transfer_labels(labels, missing=-1)[1]
    assert np.abs(shares - votes / votes.sum(1, keepdims=True)).sum(1).mean() < 0.03
    assert "a pass visits" in eager.text


def test_entries_are_true_ones_and_hold_what_was_asked(answered, eager):
    plan, dense = answered
    top, most = plan.sparse(top_k=5), plan.sparse(mass=0.8)
    assert eager.text.count("a pass visits") == 2
    for found in (top.tocoo(), most.tocoo()):
        np.testing.assert_allclose(found.data, dense[found.row, found.col], rtol=1e-3)
    best = np.argpartition(-dense, 5)[:, :5]
    assert (np.take_along_axis(top.toarray(), best, 1) > 0).mean() > 0.999
    assert (most.sum(1) / dense.sum(1)).mean() == pytest.approx(0.8, abs=0.01)
