"""The solver that iterates on sparse models of its passes."""

import numpy as np
import ot
import pytest

import lot
from lot.reductions.tiles import Pairs
from tests.oracles import clouds, exact_marginal_error


@pytest.fixture
def passes(monkeypatch):
    """The shape of every sum over pairs."""
    shapes, add_to = [], Pairs.add_to

    def counted(pairs, *given):
        shapes.append((len(pairs.x), len(pairs.y)))
        return add_to(pairs, *given)

    monkeypatch.setattr(Pairs, "add_to", counted)
    return shapes


@pytest.mark.parametrize("dim", [16, 64])
def test_many_dimensions_take_at_most_four_passes(dim, passes):
    x, y, _, _ = clouds(7000, 6000, dim)
    plan = lot.solve(x, y)
    assert 1 <= passes.count((7000, 6000)) + passes.count((6000, 7000)) <= 4
    assert plan.converged and plan.marginal_error <= 0.01
    assert plan.marginal_error == pytest.approx(exact_marginal_error(plan, x, y), rel=0.01)


def test_a_restart_after_a_small_move_takes_few_passes_and_is_right(passes):
    x, y, _, _ = clouds(2500, 2200, 12)
    earlier, moved = lot.solve(x, y), x + 0.02 * np.random.default_rng(1).normal(size=x.shape)
    passes.clear()
    plan = lot.solve(moved, y, init=earlier)
    assert plan.converged and sum(min(shape) > 2000 for shape in passes) <= 3
    assert plan.marginal_error == pytest.approx(exact_marginal_error(plan, moved, y), rel=0.01)


def test_very_uneven_weights_match_pot():
    x, y, a, b = clouds(2500, 2200, 12)
    a, b = (one**8 / (one**8).sum() for one in (a, b))
    plan = lot.solve(x, y, source_weights=a, target_weights=b, epsilon=2.0, tol=1e-3)
    assert np.abs(plan.dense() - ot.sinkhorn(a, b, ot.dist(x, y), 2.0)).sum() < 5e-3


def test_passes_that_go_on_from_an_events_restart_end_as_unbroken_ones():
    (x, y, _, _), events = clouds(2500, 2200, 12), []
    options = {"epsilon": 2.4, "tol": 1e-4, "solver": lot.SparseSinkhorn()}
    whole = lot.solve(x, y, on_iteration=events.append, **options)
    restarts = [event.restart for event in events if event.restart]
    assert len(restarts) > 1 and whole.marginal_error <= 1e-4
    resumed = lot.solve(x, y, init=restarts[0], **options)
    assert np.array_equal(resumed.potentials()[0], whole.potentials()[0])


@pytest.mark.parametrize(
    ("sources", "targets", "code"), [(0, 1, 1e6), (4, 15, 999), (25, 0, -9999)]
)
def test_far_rows_cost_no_more_passes_and_are_paid_for(sources, targets, code, passes):
    x, y, _, _ = clouds(3000, 2800, 16)
    x[:sources, 0], y[:targets, 0] = code, code
    with pytest.warns(lot.VerdictWarning, match="far from the rest"):
        plan = lot.solve(x, y)
    assert sum(min(shape) > 2700 for shape in passes) <= 8
    assert plan.converged and exact_marginal_error(plan, x, y) <= 0.01
    exact = ot.emd2([], [], ot.dist(x, y), numItermax=10**7)
    assert plan.transport_cost == pytest.approx(exact, rel=0.02)
