"""Keeping the mass of a relaxed plan in range.

With entropy and a penalty on both marginals, a constant K taken off every cost changes nothing but
the mass, by the factor exp(K / (epsilon + both penalties)). Between far clouds that mass is below
what any floating-point sum can hold, so such a plan is solved and measured at a discount.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lot.geometry.costs import Cost
from lot.geometry.tile_writers import TileWriter
from lot.problems.problem import Problem
from lot.reductions.kernel import Kernel, Sides


class DiscountedCost(Cost):
    """`cost` less a constant."""

    def __init__(self, cost: Cost, amount: float) -> None:
        self.cost, self.amount, self.geometric = cost, amount, cost.geometric

    def paired(self, x: Tensor, y: Tensor) -> Tensor:
        return self.cost.paired(x, y) - self.amount

    def matrix(self, x: Tensor, y: Tensor) -> Tensor:
        return self.cost.matrix(x, y) - self.amount

    def magnitude(self, radii: float, gap: float, spread: float) -> float:
        return self.cost.magnitude(radii, gap, spread)

    def reversed(self) -> Cost:
        return DiscountedCost(self.cost.reversed(), self.amount)

    def slack_writer(
        self, x: Tensor, y: Tensor, u: Tensor, v: Tensor, scale: float, dtype: torch.dtype
    ) -> TileWriter:
        return self.cost.slack_writer(x, y, u + self.amount, v, scale, dtype)


@dataclass(frozen=True)
class Discount:
    """A constant off an embedded problem's costs. It is false if there is none.

    Attributes:
        original: The problem without it.
        log_gain: The logarithm of the factor by which it raises the plan's mass.
        min_log_gain: A mass within this of 1, as a logarithm, is in range as it is.
    """

    original: Problem
    log_gain: float = 0.0

    min_log_gain = 10.0

    @classmethod
    def for_solving(cls, problem: Problem) -> "Discount":
        """The least cost. No pair then has a large mass, and that pair has a fair one."""
        if math.isinf(price := _price_of_mass(problem.kernel)):
            return cls(problem)
        return cls(problem, -_log_mass_bound(problem, price, negligible=cls.min_log_gain))

    @classmethod
    def for_measuring(cls, problem: Problem, sides: Sides) -> "Discount":
        """The one at which these potentials ask for a mass of 1."""
        if math.isinf(_price_of_mass(problem.kernel)):
            return cls(problem)
        _, weights, u = sides[0]
        log_gain = -problem.kernel.row_marginal.log_mass(weights, u)
        return cls(problem, log_gain if cls.min_log_gain <= abs(log_gain) < math.inf else 0.0)

    def __bool__(self) -> bool:
        return self.log_gain != 0

    @property
    def amount(self) -> float:
        return self.log_gain * _price_of_mass(self.original.kernel) if self else 0.0

    @property
    def problem(self) -> Problem:
        if not self:
            return self.original
        return self.original.with_kernel(
            cost=DiscountedCost(self.original.kernel.cost, self.amount)
        )

    def applied(self, sides: Sides) -> Sides:
        """The potentials of the same plan in the discounted problem."""
        return self._shifted(sides, -self.log_gain) if self else sides

    def undone(self, sides: Sides) -> Sides:
        return self._shifted(sides, self.log_gain) if self else sides

    def _shifted(self, sides: Sides, steps: float) -> Sides:
        kernel, (source, target) = self.original.kernel, sides
        return (
            source.with_potential(source.potential + steps * kernel.row_marginal.penalty),
            target.with_potential(target.potential + steps * kernel.column_marginal.penalty),
        )


def sparse_mass_bound(problem: Problem, *, min_mass: float = 1e-7) -> float:
    """About the most mass that a plan of another regularizer can move, which is at most 1.

    Such a plan is in proportion to its slack, so below `min_mass` it is lost in rounding.
    """
    problem = problem.embedded
    price = problem.kernel.row_marginal.penalty + problem.kernel.column_marginal.penalty
    if math.isinf(price) or problem.kernel.regularizer.multiplicative:
        return 1.0
    log_mass = min(0.0, _log_mass_bound(problem, price, negligible=1.0))
    if log_mass < math.log(min_mass):
        raise ValueError(
            f"almost no mass moves: even the nearest pair costs {-log_mass * price:.3g}, against "
            f"penalties of {price:.3g} in all, and only the regularizer entropy can hold so faint "
            "a plan; use that one, raise the penalties, or centre both sides"
        )
    return math.exp(log_mass)


def _log_mass_bound(
    problem: Problem, price: float, *, negligible: float, sampled_points: int = 256
) -> float:
    """Minus the least cost over `price`, or 0 if that is `negligible`, as a sample often shows."""
    whole = problem.sides()
    steps = (max(1, len(side.points) // sampled_points) for side in whole)
    sample = [side.rows(slice(None, None, step)) for side, step in zip(whole, steps, strict=True)]
    for source, target in (sample, whole):
        pairs = problem.kernel.pairs(source.points, source.potential, target)
        if abs(bound := float(pairs.largest(1 / price).max()) / price) < negligible:
            return 0.0
    return bound


def _price_of_mass(kernel: Kernel) -> float:
    """The constant that divides the mass by e. It is infinite if no constant acts like that."""
    if not kernel.regularizer.multiplicative:
        return math.inf
    return kernel.epsilon + kernel.row_marginal.penalty + kernel.column_marginal.penalty
