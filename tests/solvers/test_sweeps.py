"""The loop of Sinkhorn's algorithm, in C and in torch."""

import numpy as np
import pytest

import lot
from lot.solvers.sinkhorn import loop
from tests.reductions import oracle

IN_C, IN_TORCH = lot.SinkhornLoop(), lot.SinkhornLoop(max_compiled_pairs=0)


def clusters(rng, shares):
    return 20 * np.eye(3, 4)[rng.choice(3, 400, p=shares)] + rng.normal(size=(400, 4))


def awkward(kind):
    rng = np.random.default_rng(0)
    if kind == "heavy tails":
        return rng.lognormal(0, 1, (400, 8)), rng.lognormal(0.2, 1, (400, 8))
    return clusters(rng, [0.5, 0.3, 0.2]), clusters(rng, [0.4, 0.35, 0.25])


def test_small_problems_need_no_sweeps_in_torch(monkeypatch):
    if oracle.kernel_in_use() == "torch":
        pytest.skip("needs the native kernel")
    iterate = loop.SinkhornLoop.iterate

    def only_for_the_pilot(self, *given, **named):
        assert not self.max_compiled_pairs
        return iterate(self, *given, **named)

    monkeypatch.setattr(loop.SinkhornLoop, "iterate", only_for_the_pilot)
    x, y = np.random.default_rng(0).normal(size=(2, 300, 4))
    for options in ({"regularizer": "l2"}, {"source_penalty": 3.0, "target_penalty": 3.0}):
        assert lot.solve(x, y + 0.5, **options).converged


def test_l2_and_penalties_give_pots_plans():
    oracle.check_other_sweeps()


@pytest.mark.parametrize("settings", [IN_C, IN_TORCH], ids=["C", "torch"])
@pytest.mark.parametrize("kind", ["heavy tails", "unequal clusters"])
def test_awkward_data_converge_in_sweeps_that_leave_plain_sinkhorn_far_off(kind, settings):
    x, y = awkward(kind)
    errors = []
    for one in (settings, lot.SinkhornLoop(memory=0)):
        solver = lot.Sinkhorn(max_iterations=130, loop=one)
        plan = lot.solve(x, y, solver=solver, tol=1e-3).dense()
        errors.append(sum(np.abs(plan.sum(axis) - 1 / 400).sum() for axis in (0, 1)) / 2)
    assert errors[0] < 1e-3 and errors[1] > 5 * errors[0]


@pytest.mark.parametrize("options", [{}, {"source_penalty": 20.0}, {"regularizer": "l2"}], ids=str)
def test_both_loops_find_one_plan(options):
    x, y = awkward("heavy tails")
    first, second = (
        lot.solve(x, y, solver=lot.Sinkhorn(loop=one), **options) for one in (IN_C, IN_TORCH)
    )
    assert np.abs(first.dense() - second.dense()).sum() < 0.01


def test_a_column_too_faint_for_float32_keeps_its_potential():
    x, y = np.random.default_rng(0).normal(size=(2, 50, 2))
    y[:10] += 6
    options = {"epsilon": 0.1, "source_penalty": 0.3, "target_penalty": 0.3}
    masses = [
        lot.solve(x, y, solver=lot.Sinkhorn(loop=one), **options).marginals()[1]
        for one in (IN_C, IN_TORCH)
    ]
    np.testing.assert_allclose(*masses, rtol=0.05, atol=1e-30)
