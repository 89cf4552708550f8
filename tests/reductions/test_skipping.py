"""Passes that skip pairs, against dense sums."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

import lot
from lot.geometry.randomness import stream
from lot.reductions.partition import PANEL, Partitioner
from lot.reductions.skipping import SkippingKernel
from lot.reductions.sums import Sampling, joined, random_keys
from lot.reductions.two_way import TwoWayKernel, two_way_kernel
from tests.oracles import EAGER_SKIPPING as EAGER


@pytest.fixture(scope="module")
def solved():
    """A kernel, its sides, and the densities in float64."""
    x, y = torch.randn(2, 8000, 3, generator=stream("skipping"))
    plan = lot.solve(x, y[:7000] * torch.tensor([2.0, 1.0, 0.5]), epsilon=0.15, tol=1e-3)
    (x, _, u), (y, _, v) = plan.sides
    slack = (u[:, None] + v).numpy() - cdist(x, y, "sqeuclidean")
    return plan.problem.kernel, plan.sides, np.exp(slack / plan.epsilon)


@pytest.mark.parametrize("error", [0.05, 0.005])
def test_sums_are_unbiased_and_off_by_what_the_pilot_says(solved, error):
    kernel, (source, target), h = solved
    rule = EAGER.for_pass(kernel, (source, target), error=error, generator=stream(0))
    gaps = rule.row_sums(source.points, source.potential, target).numpy() / h.mean(1) - 1
    assert rule.chances.share < 0.3 and abs(gaps.mean()) < error / 5
    assert np.abs(gaps).mean() == pytest.approx(rule.chances.error, rel=0.35)
    assert error * 0.7 < rule.chances.error <= error


def test_visits_that_are_not_drawn_leave_out_what_the_pilot_says(solved):
    kernel, (source, target), h = solved
    rule = EAGER.for_pass(kernel, (source, target), error=0.01, generator=stream(0), drawn=False)
    missing = 1 - rule.row_sums(source.points, source.potential, target).numpy() / h.mean(1)
    assert missing.min() > -1e-4 and missing.mean() == pytest.approx(rule.chances.error, rel=0.4)


def test_a_two_way_pass_gives_both_marginals_and_lists_pairs_at_their_rates(solved):
    kernel, sides, h = solved
    generator, (x, a, u) = stream(1), sides[0]
    cuts = (EAGER.cut(kernel, sides[::-1], generator), EAGER.cut(kernel, sides, generator))
    rule = two_way_kernel(EAGER, kernel, sides, cuts, error=0.01, generator=generator)
    assert isinstance(rule, TwoWayKernel)
    rates = [Sampling(torch.full((one,), 0.002), random_keys(one, generator)) for one in h.shape]
    sums = rule.sums(x, u, sides[1], weights=a, sampling=tuple(rates), room=200)
    assert np.abs(sums.rows.numpy() - h.mean(1)).mean() < 0.015
    assert np.abs(sums.columns.numpy() - h.mean(0)).mean() < 0.02
    i, j, found = (one.numpy() for one in joined(sums.entries, u))
    assert (found > 0.999 * h[i, j]).all()  # Divided by a chance, a density only grows.
    assert len(i) == pytest.approx(np.minimum(0.004 * h, 1).sum(), rel=0.03)
    assert (0.004 * h[i, j] >= 1).sum() > 0.99 * (0.004 * h >= 1).sum()


def test_a_blur_that_spans_the_clouds_skips_nothing(solved):
    kernel, sides, _ = solved
    wide = kernel.widened(1000)
    assert EAGER.for_pass(wide, sides, error=1e-3, generator=stream(0)) is wide


def test_other_partners_and_few_rows_get_exact_sums(solved):
    kernel, (source, target), h = solved
    rule = replace(EAGER, min_rows=100).for_pass(
        kernel, (source, target), error=0.2, generator=stream(0)
    )
    assert isinstance(rule, SkippingKernel)
    (x, _, u), others = source, target.rows(slice(1, None))
    np.testing.assert_allclose(rule.row_sums(x[:99], u[:99], target), h[:99].mean(1), rtol=1e-3)
    np.testing.assert_allclose(rule.row_sums(x, u, others), h[:, 1:].sum(1) / 7000, rtol=1e-3)


@pytest.mark.parametrize("distinct", [1, 3, 5000])
def test_cells_hold_every_column_once_and_stay_small_among_copies(distinct):
    y = torch.randn(distinct, 4, generator=stream(2))[torch.arange(5000) % distinct]
    cells = Partitioner().cut(lot.SquaredEuclidean(), y, y, stream(3)).laid_out(y)
    assert torch.equal(cells.order[cells.places], torch.arange(5000)) and cells.real.sum() == 5000
    assert not (cells.starts % PANEL).any() and cells.starts.diff().max() <= 3 * PANEL
    assert torch.equal(
        torch.bucketize(cells.places, cells.starts, right=True) - 1, cells.membership
    )
