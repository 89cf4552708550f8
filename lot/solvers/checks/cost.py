"""The cost of a large plan in dual form, as its own entries would give it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lot.geometry.randomness import stratified_rows, stream
from lot.reductions.kernel import Kernel, Side, Sides
from lot.reductions.precision import full_precision
from lot.solvers.checks.marginals import MarginalCheck, favouring_isolated, side_means


class _Figure(NamedTuple):
    value: float
    standard_error: float


class _Rows(NamedTuple):
    """Some rows, each summed against the whole other side, and weighted to stand for all.

    The potentials in `own` and `partners` are measured from their means.
    """

    mass: Tensor
    excess: Tensor
    own: Tensor
    partners: Tensor
    slack: Tensor


@dataclass(frozen=True, kw_only=True)
class CostEstimate:
    """Sums whole rows of the plan, until their mean cost is known well enough.

    A check of convergence only samples a block of pairs, which misses the few that a sparse plan
    puts its mass on.

    Attributes:
        exact_pairs: Up to here every row is summed. That covers any plan that has a dense matrix.
        relative_error: Beyond, the sample grows until its standard error is this share of the cost.
        min_rows: The first sample of a side.
        growth: The factor by which it grows.
        max_pairs: It grows no further if it would then visit more pairs than this.
    """

    exact_pairs: int = 1 << 27
    relative_error: float = 0.003
    min_rows: int = 512
    growth: int = 4
    max_pairs: int = 1 << 33

    @torch.no_grad()
    @full_precision()
    def of(self, kernel: Kernel, sides: Sides, *, seed: int) -> float:
        """E_pi[c] per unit of mass."""
        source, target = (side.rows(side.weights > 0) for side in sides)
        u, v = side_means(kernel.row_marginal, source), side_means(kernel.column_marginal, target)
        level, levels = u.potential + v.potential, (u.potential, v.potential)
        n, m = len(source.points), len(target.points)
        count, generator = max(self.min_rows, self.exact_pairs // (n + m)), stream(seed, "cost")
        while n * m > count * (n + m) and n * m > self.exact_pairs:
            rows = _summed(kernel, _sample(source, count, generator), target, levels)
            drawn = _sample(target, count, generator)
            columns = _summed(kernel.transposed(), drawn, source, levels[::-1])
            figures = (_directly(rows), _by_potentials(rows, columns, mass=u.mass))
            cost, error = min(figures, key=lambda figure: figure.standard_error)
            count *= self.growth
            if error <= self.relative_error * abs(level + cost) or count * (n + m) > self.max_pairs:
                return level + cost
        return level + _directly(_summed(kernel, source, target, levels)).value


def _sample(side: Side, count: int, generator: torch.Generator) -> Side:
    chances = favouring_isolated(side, MarginalCheck.landmarks, generator)
    rows, weights = stratified_rows(chances, side.weights, count, generator)
    return side.rows(rows)._replace(weights=weights)


def _summed(kernel: Kernel, rows: Side, other: Side, levels: tuple[float, float]) -> _Rows:
    x, weights, u = rows
    values = (other.potential - levels[1])[:, None]
    sums, moments, slack = kernel.sums(x, u, other, values=values, details=("slack",)).results
    return _Rows(
        mass=weights * sums,
        excess=weights * (sums - kernel.row_marginal.density(u)),
        own=u - levels[0],
        partners=weights * moments[:, 0],
        slack=weights * slack / kernel.scale,
    )


def _directly(rows: _Rows) -> _Figure:
    """The rows' own costs, as c = u + v - slack. This is noisy if a few rows have most of it."""
    costs, mass = rows.mass * rows.own + rows.partners - rows.slack, float(rows.mass.sum())
    cost = float(costs.sum()) / (mass or math.nan)
    return _Figure(cost, _standard_error(costs - cost * rows.mass) / (mass or math.nan))


def _by_potentials(rows: _Rows, columns: _Rows, *, mass: float) -> _Figure:
    """The same from the potentials' exact means. This is noisy if the slack outweighs the cost."""
    slack = float(rows.slack.sum() / rows.mass.sum())
    terms = (
        rows.excess * rows.own - (rows.slack - slack * rows.mass),
        columns.excess * columns.own,
    )
    cost = sum(float(one.sum()) for one in terms) / mass - slack
    return _Figure(cost, math.hypot(*map(_standard_error, terms)) / mass)


def _standard_error(terms: Tensor) -> float:
    return float(terms.std(correction=0)) * math.sqrt(len(terms))
