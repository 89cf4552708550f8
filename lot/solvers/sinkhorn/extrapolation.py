"""Choosing the next v from the sweeps so far."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from lot.solvers.sinkhorn.sweeper import Sweep


class Extrapolation(ABC):
    @abstractmethod
    def following(self, sweep: Sweep) -> Tensor:
        """The v to try after `sweep`, which was made at the last one that this gave."""


class QuasiNewton(Extrapolation):
    """L-BFGS on the objective as a function of v, with the sweep as its preconditioner.

    Where L-BFGS would multiply a change of the gradient by a first inverse Hessian, it takes the
    change of the sweep's own step (De Sterck and Howse 2018). The objective is concave, so a step
    that went too far shows itself, and only has to be shortened. `SinkhornLoop` explains
    the settings.
    """

    def __init__(
        self,
        *,
        memory: int,
        max_stretch: float,
        max_move: float,
        ramp: int,
        max_retreats: int,
        rounding: float,
    ) -> None:
        self.memory, self.max_stretch, self.max_move = memory, max_stretch, max_move
        self.ramp, self.max_retreats, self.rounding = ramp, max_retreats, rounding
        self.base: Sweep | None = None  #: The last sweep that was accepted.
        self.is_extrapolated, self.retreats, self.sweeps = False, 0, 0
        #: For each of the last steps: the change of v, of the excess, and of the sweep's step back.
        self.changes: list[Tensor] = []

    def following(self, sweep: Sweep) -> Tensor:
        self.sweeps += 1
        if (base := self.base) is not None:
            move, before, after = sweep.v - base.v, _excess(base), _excess(sweep)
            slope, end_slope = (torch.stack([before, after]) @ -move).tolist()
            if self.is_extrapolated and not self._is_better(sweep, base, slope, end_slope):
                return self._retreat(sweep, base, slope)
            if slope > end_slope and sweep.objective > -math.inf:
                change = torch.stack(
                    [move, after - before, move - sweep.following + base.following]
                )
                self.changes = [*self.changes, change][-self.memory :]
        self.base, self.retreats, self.is_extrapolated = sweep, 0, bool(self.changes)
        if not self.changes:
            return sweep.following
        beyond = sweep.v + self._step(sweep) - sweep.following
        limit = self.max_move * min(1, self.sweeps / self.ramp)
        return sweep.following + beyond * (limit / beyond.abs().max()).clamp_max(1)

    def _is_better(self, sweep: Sweep, base: Sweep, slope: float, end_slope: float) -> bool:
        gain, rounding = sweep.objective - base.objective, self.rounding
        if sweep.marginal_error < base.marginal_error or gain > rounding:
            return True
        return gain >= -rounding and slope + end_slope > 0

    def _retreat(self, sweep: Sweep, base: Sweep, slope: float) -> Tensor:
        self.retreats += 1
        if self.retreats > self.max_retreats or not 0 < slope < math.inf:
            self.changes, self.is_extrapolated = [], False
            return base.following
        # The top of the parabola with that slope and that gain, within bounds.
        shortfall = slope - (sweep.objective - base.objective)
        share = slope / (2 * shortfall) if shortfall > slope else 0.5
        return base.v.lerp(sweep.v, max(0.1, share))

    def _step(self, sweep: Sweep) -> Tensor:
        """The two loops of L-BFGS, each as one triangular system."""
        moves, excesses, steps = torch.stack(self.changes, 1)
        curvatures, solve = moves @ excesses.T, torch.linalg.solve_triangular
        first = solve(curvatures, (moves @ -_excess(sweep))[:, None], upper=True)[:, 0]
        stretch = (curvatures[-1, -1] / (excesses[-1] @ steps[-1])).nan_to_num(1)
        step = (sweep.following - sweep.v - first @ steps) * stretch.clamp(1, self.max_stretch)
        lacking = curvatures.diagonal() * first - excesses @ step
        return step + solve(curvatures.T, lacking[:, None], upper=False)[:, 0] @ moves


def _excess(sweep: Sweep) -> Tensor:
    assert sweep.excess is not None
    return sweep.excess
