"""The clock here is a counter, so nothing depends on how fast the tests run."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import lot
from lot.reductions.kernel import Kernel, Side
from lot.solvers.budget import Budget, Deadline
from lot.solvers.progress import Progress
from lot.solvers.sinkhorn.annealing import solve_at
from tests.oracles import clouds

TIMED_MODULES = ("api", "solvers.budget", "solvers.progress", "reductions.tiles", "training.stage")


@pytest.fixture
def clock(monkeypatch):
    def set_to(moments):
        fake = SimpleNamespace(monotonic=lambda: next(moments))
        for module in (
            "api",
            "solvers.budget",
            "solvers.progress",
            "reductions.tiles",
            "training.stage",
        ):
            monkeypatch.setattr(f"lot.{module}.time", fake)

    return set_to


def stalled(seconds, after):
    """A machine that is instant, but for one long stall."""
    return itertools.chain([0.0] * after, itertools.repeat(seconds))


@pytest.mark.parametrize("dim", [3, 12])
def test_a_limit_that_is_not_reached_does_not_change_a_solve(clock, dim):
    x, y, _, _ = clouds(4000, 3000, dim)
    unlimited = lot.solve(x, y).potentials()
    clock(stalled(90.0, after=3))
    assert all(map(np.array_equal, lot.solve(x, y, max_seconds=100).potentials(), unlimited))


@pytest.mark.parametrize("after", [6, 100, 400])
def test_a_busy_machine_trains_the_same_map(clock, after):
    x, y, _, _ = clouds(400, 500)
    options = {"epsilon": 1.0, "max_steps": 100, "warm_start": False, "tol": 0}
    unlimited = lot.fit(x, y, **options)(x)
    clock(stalled(2.0, after))
    assert np.array_equal(lot.fit(x, y, max_seconds=20, **options)(x), unlimited)


def test_a_run_that_would_overrun_is_wound_down_and_says_so(clock):
    clock(moments := (count / 10 for count in itertools.count()))
    progress, fractions = Progress(allowed_seconds=100), []
    progress.begin(None, lambda: None)
    progress.limit_steps([10**6], 0)
    while not progress.stop_reason:
        progress.steps += 1
        progress.review(lambda: progress.schedule_check(10, 20))
        fractions.append(progress.fraction_done)
    assert progress.stop_reason == "max_seconds" and next(moments) < 101
    assert fractions[400] == 401 / 10**6 and max(np.diff(fractions)) < 0.02


def test_the_limit_breaks_off_a_long_sweep_and_keeps_its_start(clock):
    x, y, a, b = map(torch.tensor, clouds(6000, 5000))
    tiles, entropy = [], lot.Entropy()
    entropy.density_ = lambda tile: tiles.append(1) or lot.Entropy().density_(tile)
    clock(stalled(2.0, after=5))
    kernel = Kernel(lot.SquaredEuclidean(), entropy, 1.0, 1.0)
    sides, budget = (Side.at(x, a), Side.at(y, b)), Budget(deadline=Deadline(1))
    uncached = lot.SinkhornLoop(max_cached_pairs=0)
    solved = solve_at(kernel, sides, max_sweeps=100, budget=budget, loop=uncached)
    assert len(tiles) == 3 and solved.marginal_error == np.inf
    assert not any(side.potential.any() for side in solved.sides)


def test_the_verdict_says_when_the_clock_cut_a_run(clock, tmp_path):
    x, y, _, _ = clouds(300, 300)
    clock(itertools.repeat(0.0))
    assert lot.fit(x, y, max_steps=50, max_seconds=10).verdict["cut_by_clock"] == []
    clock(itertools.count(0, 0.02))
    lot.fit(x, y, max_steps=5000, max_seconds=10).save(tmp_path / "cut.pt")
    verdict = lot.load(tmp_path / "cut.pt").verdict
    assert verdict["cut_by_clock"] == ["map"] and "time limit cut the run short" in str(verdict)
