"""Data on which sweeps or sparse models are slow. Passes and sweeps are counted, and not timed."""

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

import lot
from experiments.speed.cliffs import KINDS
from lot.reductions.backends import fused_for
from lot.solvers.linear.local_blocks import LocalBlocks

pytestmark = pytest.mark.skipif(
    not fused_for(torch.device("cpu"), torch.float32), reason="needs the C library"
)


def clouds(kind, count):
    rng = np.random.default_rng(1)
    return [KINDS[kind](rng, count, side).astype("f4") for side in (0, 1)]


def marginal_error(plan, x, y):
    u, v = plan.potentials()
    density = np.exp((u[:, None] + v - cdist(x, y, "sqeuclidean")) / plan.epsilon)
    return (np.abs(density.mean(1) - 1).mean() + np.abs(density.mean(0) - 1).mean()) / 2


@pytest.mark.parametrize(
    ("kind", "count"), [("Log-normal", 5900), ("Counts", 5900), ("A thin curve", 4000)]
)
def test_few_passes_are_enough_and_none_blows_up(kind, count):
    events, (x, y) = [], clouds(kind, count)
    plan = lot.solve(x, y, on_iteration=events.append)
    errors = [event.marginal_error for event in events if event.shape == (count, count)]
    assert plan.converged and marginal_error(plan, x, y) < 0.01
    assert len(errors) < 12 and max(errors[1:]) < 1


def test_compact_blocks_keep_the_digits_that_whole_clouds_lose():
    plan = lot.solve(*clouds("A thin curve", 5700))
    kernel, sides = plan.problem.kernel, plan.coupling.sides
    arrangement = LocalBlocks().arranged(kernel, sides, tol=0.01)
    assert (kernel.dtype, arrangement.kernel.dtype) == (torch.float64, torch.float32)
    local = arrangement.restored(arrangement.kernel.marginals(*arrangement.applied(sides)))
    whole = plan.problem.with_kernel(dtype=torch.float32).kernel.marginals(*sides)
    true = kernel.marginals(*sides)[0]
    errors = [float((one[0] - true).abs().mean()) for one in (local, whole)]
    assert errors[0] < min(0.001, errors[1] / 2)
