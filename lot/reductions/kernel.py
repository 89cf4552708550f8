"""From potentials to the plan's density H, and the sums over H that everything else needs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from lot.geometry.costs import Cost
from lot.geometry.measures import Batch
from lot.geometry.regularizers import Regularizer
from lot.reductions.precision import full_precision
from lot.reductions.tiles import Pairs
from lot.reductions.workers import summed

TRUSTED_SUMS = (2.0**-60, 2.0**60)  # Outside, a sum has met the regularizer's floor or ceiling.
_MOST_NEWTON_STEPS = 60  # Each at least halves a row's excess, so this spans float64.
_NEWTON_NEAR = 0.7  # Within this of its mass, a row's sum grows about as a square.
_MOST_EXPONENT = 50  # Keeps a relaxed marginal finite, however wrong its potential is.
_GUESS_ERROR = 0.1  # A guess of u that misses a row's mass by more gives a biased mean.
_TOUCH_BLURS = 4  # A sparse row starts this far above zero, so that Newton's method has a slope.


class Side(NamedTuple):
    """Points (n, d) with their weights (n,) and potential (n,), the last two in float64."""

    points: Tensor
    weights: Tensor
    potential: Tensor

    @classmethod
    def of(cls, batch: Batch, potential: Tensor) -> "Side":
        return cls(batch.points, batch.weights, potential.detach())

    def rows(self, index: Tensor | slice) -> "Side":
        return Side(self.points[index], self.weights[index], self.potential[index])


@dataclass(frozen=True)
class Marginal:
    """What holds the plan's marginal to a measure: a constraint, or `penalty` times their KL."""

    penalty: float = math.inf

    @property
    def relaxed(self) -> bool:
        return self.penalty < math.inf

    def density(self, potential: Tensor) -> Tensor:
        """The marginal's density against the measure that is optimal at this potential."""
        if not self.relaxed:
            return potential.new_ones(1).expand_as(potential)
        return (potential / -self.penalty).clamp_max(_MOST_EXPONENT).exp()

    def reward(self, potential: Tensor) -> Tensor:
        """The potential's term in the dual."""
        return self.penalty * (1 - self.density(potential)) if self.relaxed else potential


@dataclass(frozen=True)
class Kernel:
    """The rule H(x, y) = density((u(x) + v(y) - c(x, y)) / epsilon).

    Attributes:
        blur: The spread of slack within a row of the plan, in the cost's units. It is the unit
            of steps and guesses, and equals epsilon for entropy.
        dtype: The precision of tiles.
        forbids: Whether the cost is +inf for some pairs.
    """

    cost: Cost
    regularizer: Regularizer
    epsilon: float
    blur: float
    dtype: torch.dtype = torch.float32
    row_marginal: Marginal = Marginal()
    column_marginal: Marginal = Marginal()
    forbids: bool = False

    @property
    def scale(self) -> float:
        return self.regularizer.gain / self.epsilon

    @property
    def balanced(self) -> bool:
        return not (self.row_marginal.relaxed or self.column_marginal.relaxed)

    def transposed(self) -> "Kernel":
        rows, columns = self.column_marginal, self.row_marginal
        return replace(self, cost=self.cost.reversed(), row_marginal=rows, column_marginal=columns)

    def widened(self, factor: float) -> "Kernel":
        """The same rule at `factor` times epsilon."""
        growth = factor if self.regularizer.multiplicative else math.sqrt(factor)
        return replace(self, epsilon=self.epsilon * factor, blur=self.blur * growth)

    def pairs(self, x: Tensor, u: Tensor, partners: Side) -> Pairs:
        return Pairs(self.cost, x, partners.points, u, partners.potential, self.dtype)

    def densities(
        self, x: Tensor, u: Tensor, partners: Side, **layout: bool
    ) -> Iterator[tuple[slice, slice, Tensor]]:
        """Tiles of H, as `Pairs.tiles` yields them."""
        for rows, columns, tile in self.pairs(x, u, partners).tiles(self.scale, **layout):
            yield rows, columns, self.regularizer.density_(tile)

    @torch.no_grad()
    @full_precision()
    def dual(self, source: Side, target: Side) -> tuple[Tensor, Tensor, Tensor]:
        """E[u + v + F], E_nu H for each x, (n,), and E_mu H for each y, (m,), in one pass."""
        a, b = (side.weights.to(self.dtype).contiguous() for side in (source, target))
        row_sums, penalties = source.potential.new_zeros(2, len(a))
        column_sums = torch.zeros_like(target.potential)
        linear, penalty_ = self.regularizer.multiplicative, self.regularizer.penalty_
        for rows, columns, density in self.densities(source.points, source.potential, target):
            row_sums[rows] += density @ b[columns]
            column_sums[columns] += a[rows] @ density
            if not linear:
                penalties[rows] += penalty_(density) @ b[columns]
        row_sums, column_sums = summed(row_sums), summed(column_sums)
        # An exponential H has an F in proportion, which needs no second look at the tiles.
        penalties = penalty_(row_sums.clone()) if linear else summed(penalties)
        row_terms = self.row_marginal.reward(source.potential).add(penalties, alpha=self.epsilon)
        objective = (target.weights * self.column_marginal.reward(target.potential)).sum()
        return objective + (source.weights * row_terms).sum(), row_sums, column_sums

    def marginals(self, source: Side, target: Side) -> tuple[Tensor, Tensor]:
        return self.dual(source, target)[1:]

    @torch.no_grad()
    @full_precision()
    def dense(self, source: Side, target: Side) -> Tensor:
        """H as an (n, m) matrix."""
        matrix = source.points.new_zeros(len(source.points), len(target.points), dtype=self.dtype)
        pairs = self.pairs(source.points, source.potential, target)
        for rows, columns, tile in pairs.tiles(self.scale):
            forbidden = tile.isneginf()  # Entropy's floor would leave them a trace of mass.
            matrix[rows, columns] = self.regularizer.density_(tile).masked_fill_(forbidden, 0)
        return summed(matrix)

    def row_sums(self, x: Tensor, u: Tensor, partners: Side) -> Tensor:
        """E_nu H for each x, (n,)."""
        return self._sums_and_slopes(x, u, partners, slopes=False)[:, 0]

    def _sums_and_slopes(self, x: Tensor, u: Tensor, partners: Side, slopes: bool) -> Tensor:
        density_, slope_ = self.regularizer.density_, self.regularizer.slope_
        if self.regularizer.multiplicative:
            pairs = self._weighted_pairs(x, u, partners)
            return pairs.sum_rows(self.scale, 1, lambda _, t: density_(t).sum(1, keepdim=True))
        weights = partners.weights.to(self.dtype).contiguous()

        def reduce(columns: slice, tile: Tensor) -> Tensor:
            sums = density_(tile) @ weights[columns]
            return torch.stack([sums, slope_(tile) @ weights[columns]] if slopes else [sums], 1)

        return self.pairs(x, u, partners).sum_rows(self.scale, 1 + slopes, reduce)

    def _weighted_pairs(self, x: Tensor, u: Tensor, partners: Side) -> Pairs:
        """Pairs with the weights folded into v where that is exact, and massless ones left out."""
        if self.regularizer.multiplicative:
            v = torch.add(partners.potential, partners.weights.log(), alpha=self.epsilon)
        else:
            v = partners.potential.masked_fill(partners.weights == 0, -torch.inf)
        return self.pairs(x, u, partners._replace(potential=v))

    def expectation(
        self, x: Tensor, u: Tensor, partners: Side, values: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The row sums (n,), and each row's mean of (m, k) `values` under the plan, (n, k)."""
        weights = partners.weights.to(self.dtype).contiguous()
        # Relative to a typical value, so that a far origin or a large unit costs no digits.
        typical = values[:: max(1, len(values) // 64)].double()
        origin = typical.median(0).values
        unit = (typical - origin).abs().max()
        unit = unit + (unit == 0)
        offsets = ((values - origin.to(values.dtype)) / unit.to(values.dtype)).to(self.dtype)
        columns = torch.cat([weights[:, None], offsets.mul_(weights[:, None])], 1)
        pairs, density_ = self.pairs(x, u, partners), self.regularizer.density_
        totals = pairs.sum_rows(self.scale, columns.shape[1], lambda j, t: density_(t) @ columns[j])
        sums = totals[:, 0]
        return sums, totals[:, 1:].div_(sums.clamp_min(1e-300)[:, None]).mul_(unit).add_(origin)

    def projection(
        self, x: Tensor, partners: Side, values: Tensor, guess: Tensor | None = None
    ) -> Tensor:
        """E[values | x] at any points. `guess` is u(x), where known, and saves two passes."""
        if guess is None:
            means, redo = x.new_empty(len(x), values.shape[1], dtype=torch.float64), slice(None)
        else:
            sums, means = self.expectation(x, guess, partners, values)
            redo = ((sums - 1).abs() > _GUESS_ERROR).nonzero()[:, 0]  # type: ignore[assignment]
        if len(rows := x[redo]):
            u = self._conditional(rows, partners, None if guess is None else guess[redo])
            means[redo] = self.expectation(rows, u, partners, values)[1]
        return means

    @torch.no_grad()
    @full_precision()
    def quantile_partners(
        self, x: Tensor, u: Tensor | None, partners: Side, quantiles: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The row sums (n,), and the partners at (n, k) `quantiles` in (0, 1] of each row.

        A multiplicative regularizer needs no u; each row then counts as summing to 1.
        """
        quantiles = quantiles.to(x.device, self.dtype, non_blocking=x.is_cuda)
        sums = partners.weights.new_zeros(len(x))
        chosen = torch.zeros_like(quantiles, dtype=torch.long)
        pairs = self._weighted_pairs(x, self._level(x, partners) if u is None else u, partners)
        for rows, _, strip in pairs.tiles(self.scale, whole_rows=True):
            if u is None:
                strip -= strip.amax(1, keepdim=True)
            masses = self.regularizer.density_(strip)
            if not self.regularizer.multiplicative:
                masses *= partners.weights.to(self.dtype)
            totals = masses.cumsum_(1)
            sums[rows] = 1 if u is None else totals[:, -1]
            chosen[rows] = torch.searchsorted(totals, quantiles[rows] * totals[:, -1:])
        # A row of NaN would point past the end.
        return summed(sums), summed(chosen).clamp_max_(len(partners.points) - 1)

    def draw_partners(
        self, x: Tensor, partners: Side, generator: torch.Generator, guess: Tensor | None = None
    ) -> Tensor:
        """For each x, the row of a partner drawn from the plan's conditional, (n,)."""
        quantiles = 1 - torch.rand(len(x), 1, dtype=self.dtype, generator=generator)
        u = None if self.regularizer.multiplicative else self._conditional(x, partners, guess)
        return self.quantile_partners(x, u, partners, quantiles)[1][:, 0]

    def _conditional(self, x: Tensor, partners: Side, guess: Tensor | None) -> Tensor:
        """The u that gives every row a mass of 1, even one that a relaxed marginal would drop."""
        return replace(self, row_marginal=Marginal()).balance(x, partners, guess)[0]

    @torch.no_grad()
    @full_precision()
    def balance(
        self, x: Tensor, partners: Side, guess: Tensor | None = None, accuracy: float = 1e-4
    ) -> tuple[Tensor, Tensor]:
        """The best u(x) against the partners' v: the one that gives each row its right mass.

        Returns u (n,) and the row sums at the guess (n,). A guess near u spares the pass that
        looks for each row's largest slack; rows whose sums underflow or overflow get that pass.
        """
        if guess is None:
            guess = self.touching(x, partners)
        if self.regularizer.multiplicative:
            return self._balance_exactly(x, partners, guess)
        return self._balance_by_newton(x, partners, guess.clone(), accuracy)

    def _level(self, x: Tensor, partners: Side) -> Tensor:
        """A u of the right size, which gives the heaviest partner no slack."""
        heaviest = partners.rows(partners.weights.argmax()[None])
        costs = self.cost.paired(x.double(), heaviest.points.double())
        return costs.nan_to_num(torch.nan, posinf=0) - heaviest.potential

    def touching(self, x: Tensor, partners: Side) -> Tensor:
        """A u at which each row's best partner, and few others, has mass."""
        u = self._level(x, partners)
        u = u - self._weighted_pairs(x, u, partners).largest(self.scale)
        return u if self.regularizer.multiplicative else u + _TOUCH_BLURS * self.blur

    def _balance_exactly(self, x: Tensor, partners: Side, guess: Tensor) -> tuple[Tensor, Tensor]:
        sums = self.row_sums(x, guess, partners)
        u = guess - self.epsilon * sums.log()
        lost = ((sums < TRUSTED_SUMS[0]) | (sums > TRUSTED_SUMS[1])).nonzero()[:, 0]
        if len(lost):
            start = self.touching(x[lost], partners)
            u[lost] = start - self.epsilon * self.row_sums(x[lost], start, partners).log()
        return u / (1 + self.epsilon / self.row_marginal.penalty), sums

    def _balance_by_newton(
        self, x: Tensor, partners: Side, u: Tensor, accuracy: float
    ) -> tuple[Tensor, Tensor]:
        active, first_sums = torch.arange(len(x), device=x.device), None
        for _ in range(_MOST_NEWTON_STEPS):
            points, current = (x, u) if first_sums is None else (x[active], u[active])
            sums, slopes = self._sums_and_slopes(points, current, partners, slopes=True).unbind(1)
            first_sums = sums if first_sums is None else first_sums
            wanted = self.row_marginal.density(current)
            slopes = slopes + wanted * (self.epsilon / self.row_marginal.penalty)
            # A row sum grows faster than linearly, so near the answer step along its square root.
            ratio = sums / wanted.clamp_min(1e-300)
            near = (ratio - 1).abs() < _NEWTON_NEAR
            shortfall = torch.where(near, 2 * sums * (ratio.rsqrt() - 1), wanted - sums)
            moved = current + self.epsilon * shortfall / slopes.clamp_min(1e-300)
            # A step squares the error, so one from within the root of `accuracy` is the last.
            unsettled = (sums - wanted).abs() > math.sqrt(accuracy) * wanted.clamp_min(1)
            empty = ((sums == 0) & unsettled).nonzero()[:, 0]
            if len(empty):
                restart = self.touching(points[empty], partners)
                moved[empty] = torch.minimum(moved[empty], restart)
            u[active] = moved
            active = active[unsettled]
            if not len(active):
                break
        assert first_sums is not None
        return u, first_sums
