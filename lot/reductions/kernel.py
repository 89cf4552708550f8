"""From potentials to the plan's density H, and the sums over H that everything else needs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from lot.geometry.costs import Cost
from lot.geometry.devices import sent
from lot.geometry.measures import Batch, equal_weights
from lot.geometry.randomness import stream
from lot.geometry.regularizers import LEAST_DENSITY, Regularizer
from lot.geometry.repeatable import median_row
from lot.reductions.precision import full_precision
from lot.reductions.sums import Detail, Sampling, Sums
from lot.reductions.tiles import Pairs
from lot.reductions.workers import summed

TRUSTED_SUMS = (2.0**-60, 2.0**60)  # Outside, a sum has met the regularizer's floor or ceiling.
_MOST_NEWTON_STEPS = 60  # Each at least halves a row's excess, so this spans float64.
_NEWTON_NEAR = 0.7  # Within this of its mass, a row's sum grows about as a square.
_MOST_EXPONENT = 50  # Keeps a relaxed marginal finite, however wrong its potential is.
_GUESS_ERROR = 0.1  # A guess of u that misses a row's mass by more gives a biased mean.
_FAINT = 1e-12  # A smaller sum may owe much to the floor that entropy's densities have.
_TOUCH_BLURS = 4  # A sparse row starts this far above zero, so that Newton's method has a slope.
# In blurs: above the tiles' rounding, and rarely enough for two partners.
_FAINTEST_SLACK = {torch.float32: 5e-3, torch.float64: 1e-6}
_LIGHTEST_ROW = 1e-4  # Of the usual mass. A lighter sparse row has hardly a partner but its best.


def untrusted(sums: Tensor) -> Tensor:
    """The rows whose entropic sums underflowed or overflowed."""
    return ((sums < TRUSTED_SUMS[0]) | (sums > TRUSTED_SUMS[1])).nonzero()[:, 0]


def _repeats(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Groups of equal rows, which can share a pass: each one's first, and each row's and its place.

    No group is larger than the mean count of a row, so they fill most of a table.
    """
    direction = torch.randn(x.shape[1], dtype=torch.float64, generator=stream("repeats"))
    order, ranks = (x.cpu().double() @ direction).argsort(stable=True), torch.arange(len(x))
    ordered = x.cpu()[order]
    new = (ordered != ordered.roll(1, 0)).any(1).index_fill_(0, ranks[:1], True)
    places = (ranks - (ranks * new).cummax(0).values) % math.ceil(len(x) / int(new.sum()))
    groups, back = (places == 0).cumsum(0) - 1, order.argsort()
    return order[places == 0], groups[back], places[back]


class Side(NamedTuple):
    """Points (n, d) with their weights (n,) and potential (n,), the last two in float64."""

    points: Tensor
    weights: Tensor
    potential: Tensor

    @classmethod
    def of(cls, batch: Batch, potential: Tensor) -> "Side":
        return cls(batch.points, batch.weights, potential.detach())

    @classmethod
    def at(cls, points: Tensor, weights: Tensor, potential: Tensor | None = None) -> "Side":
        """The potential is zero unless it is given."""
        if potential is None:
            potential = weights.new_zeros(len(points))
        return cls(points, weights, potential)

    def with_potential(self, potential: Tensor) -> "Side":
        return Side(self.points, self.weights, potential)

    def rows(self, index: Tensor | slice) -> "Side":
        return Side(self.points[index], self.weights[index], self.potential[index])


Sides = tuple[Side, Side]  #: The source's and the target's.


class Response(NamedTuple):
    """The best potential of some rows, and their sums of H and of F / epsilon before it."""

    potential: Tensor
    sums: Tensor
    penalties: Tensor


@dataclass(frozen=True)
class Marginal:
    """What holds the plan's marginal to a measure: a constraint, or `penalty` times their KL."""

    penalty: float = math.inf

    @property
    def relaxed(self) -> bool:
        return self.penalty < math.inf

    def density(self, potential: Tensor, *, log_unit: float = 0.0) -> Tensor:
        """The marginal's density against the measure that is optimal at this potential."""
        if not self.relaxed:
            return potential.new_ones(1).expand_as(potential)
        return (potential / -self.penalty - log_unit).clamp_max(_MOST_EXPONENT).exp()

    def log_mass(self, weights: Tensor, potential: Tensor) -> float:
        """The logarithm of that marginal's mass."""
        if not self.relaxed:
            return 0.0
        return float((weights.log() - potential / self.penalty)[weights > 0].logsumexp(0))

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
        block: If the points are ordered into compact blocks, the number in each.
    """

    cost: Cost
    regularizer: Regularizer
    epsilon: float
    blur: float
    dtype: torch.dtype = torch.float32
    row_marginal: Marginal = Marginal()
    column_marginal: Marginal = Marginal()
    forbids: bool = False
    block: int | None = None

    @property
    def scale(self) -> float:
        return self.regularizer.gain / self.epsilon

    @property
    def balanced(self) -> bool:
        return not (self.row_marginal.relaxed or self.column_marginal.relaxed)

    @property
    def has_exact_rows(self) -> bool:
        """Whether v alone gives each row of the plan, as a softmax."""
        return self.regularizer.multiplicative and self.balanced and not self.forbids

    @property
    def merges(self) -> bool:
        """Whether a cell's centroid can stand in for its points."""
        return self.cost.geometric and not self.forbids

    def transposed(self) -> "Kernel":
        rows, columns = self.column_marginal, self.row_marginal
        return replace(self, cost=self.cost.reversed(), row_marginal=rows, column_marginal=columns)

    def widened(self, factor: float) -> "Kernel":
        """The same rule at `factor` times epsilon."""
        growth = factor if self.regularizer.multiplicative else math.sqrt(factor)
        return replace(self, epsilon=self.epsilon * factor, blur=self.blur * growth)

    def pairs(self, x: Tensor, u: Tensor, partners: Side) -> Pairs:
        return Pairs(self.cost, x, partners.points, u, partners.potential, self.dtype, self.block)

    def backend(self, x: Tensor, y: Tensor) -> str:
        """The code that sums over pairs of points like the (n, d) x and the (m, d) y."""
        x, y, u = x[:1], y[:1], x.new_zeros(1, dtype=torch.float64)
        write = self.cost.slack_writer(x, y, u, u, 1.0, self.dtype)
        fused = Pairs(self.cost, x, y, u, u, self.dtype).fused(write, Sums(self.regularizer, u, u))
        return fused.name if fused else "torch"

    def densities(
        self, x: Tensor, u: Tensor, partners: Side, **layout: bool
    ) -> Iterator[tuple[slice, slice, Tensor]]:
        """Tiles of H, as `Pairs.tiles` yields them."""
        for rows, columns, tile in self.pairs(x, u, partners).tiles(self.scale, **layout):
            yield rows, columns, self.regularizer.density_(tile)

    def sums(
        self,
        x: Tensor,
        u: Tensor,
        partners: Side,
        *,
        weights: Tensor | None = None,
        values: Tensor | None = None,
        details: tuple[Detail, ...] = (),
        sampling: tuple[Sampling, Sampling] | None = None,
        room: int = 0,
    ) -> Sums:
        """One pass: the row sums, the column sums if rows have `weights`, and more; see `Sums`."""
        b, zeros = partners.weights.to(self.dtype).contiguous(), partners.potential.new_zeros
        sums = Sums(self.regularizer, b, zeros(len(x)), sampling=sampling, room=room)
        sums.details = {name: zeros(len(x)) for name in details}
        if weights is not None:
            sums.a, sums.columns = weights.to(self.dtype).contiguous(), zeros(len(b))
        if values is not None:
            sums.values = values.to(self.dtype).contiguous()
            sums.moments = zeros(len(x), values.shape[1])
        self.pairs(x, u, partners).add_to(sums, self.scale)
        if self.regularizer.multiplicative:
            # A fused pass skips what is below the floor, and callers take logarithms.
            for total in sums.results[: 1 + (weights is not None)]:
                total.clamp_min_(LEAST_DENSITY)
        return sums

    def dual(self, source: Side, target: Side) -> tuple[Tensor, Tensor, Tensor]:
        """E[u + v + F], E_nu H for each x, (n,), and E_mu H for each y, (m,), in one pass."""
        # An exponential H has an F in proportion, which needs no sum of its own.
        linear, (x, a, u) = self.regularizer.multiplicative, source
        sums = self.sums(x, u, target, weights=a, details=() if linear else ("penalty",))
        row_sums, column_sums = sums.results[:2]
        penalties = self.regularizer.penalty_(row_sums.clone()) if linear else sums.results[2]
        row_terms = self.row_marginal.reward(source.potential).add(penalties, alpha=self.epsilon)
        objective = (target.weights * self.column_marginal.reward(target.potential)).sum()
        return objective + (source.weights * row_terms).sum(), row_sums, column_sums

    def marginals(self, source: Side, target: Side) -> tuple[Tensor, Tensor]:
        return self.dual(source, target)[1:]

    @torch.no_grad()
    @full_precision()
    def dense(self, source: Side, target: Side, dtype: torch.dtype | None = None) -> Tensor:
        """H as an (n, m) matrix, by default in the tiles' precision."""
        shape = (len(source.points), len(target.points))
        matrix = source.points.new_zeros(shape, dtype=dtype or self.dtype)
        pairs = self.pairs(source.points, source.potential, target)
        for rows, columns, tile in pairs.tiles(self.scale):
            if self.regularizer.multiplicative and not self.balanced:
                # Whole rows and columns of a relaxed plan may lie under entropy's floor.
                matrix[rows, columns] = (tile.to(matrix.dtype) / self.regularizer.gain).exp_()
            else:
                forbidden = tile.isneginf()  # The floor would leave them a trace of mass.
                matrix[rows, columns] = self.regularizer.density_(tile).masked_fill_(forbidden, 0)
        return summed(matrix)

    def row_sums(self, x: Tensor, u: Tensor, partners: Side) -> Tensor:
        """E_nu H for each x, (n,)."""
        return self.sums(x, u, self.folded(partners)).rows

    def folded(self, partners: Side) -> Side:
        """Weights folded into v where that is exact, and massless partners left out."""
        points, weights, v = partners
        if not self.regularizer.multiplicative:
            return Side(points, weights, v.masked_fill(weights == 0, -torch.inf))
        v = torch.add(v, (weights * len(v)).log_(), alpha=self.epsilon)
        return Side(points, equal_weights(len(v), v.device), v)

    def levelled(self, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """A u whose rows stay in float32's range, their wanted sums, and factors that undo it."""
        wanted = self.row_marginal.density(u)
        if not self.regularizer.multiplicative:
            return u, wanted, torch.ones_like(u)
        return u * (1 + self.epsilon / self.row_marginal.penalty), torch.ones_like(u), wanted

    def levelled_row_sums(self, source: Side, partners: Side) -> Tensor:
        """E_nu H for a plan's own rows, (n,), however little mass a relaxed one leaves them."""
        u, _, factors = self.levelled(source.potential)
        return factors * self.row_sums(source.points, u, partners)

    def conditional_means(self, source: Side, partners: Side, values: Tensor) -> Tensor:
        """E[values | x] for a plan's own rows. One with no mass gets the limit as it gains some."""
        x, (u, wanted, _) = source.points, self.levelled(source.potential)
        sums, means = self.expectation(x, u, partners, values)
        empty = ~(sums > (_FAINT * wanted if self.regularizer.multiplicative else 0))
        if len(rows := (empty | (sums > TRUSTED_SUMS[1])).nonzero()[:, 0]):
            means[rows] = self.projection(x[rows], partners, values)
        return means

    def expectation(
        self, x: Tensor, u: Tensor, partners: Side, values: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The row sums (n,), and each row's mean of (m, k) `values` under the plan, (n, k)."""
        # Relative to a typical value, so that a far origin or a large unit costs no digits.
        typical = values[:: max(1, len(values) // 64)].double()
        origin = median_row(typical)
        unit = (typical - origin).abs().max()
        unit = unit + (unit == 0)
        offsets = (values - origin.to(values.dtype)) / unit.to(values.dtype)
        sums, moments = self.sums(x, u, partners, values=offsets).results
        return sums, moments.div_(sums.clamp_min(1e-300)[:, None]).mul_(unit).add_(origin)

    def projection(
        self, x: Tensor, partners: Side, values: Tensor, guess: Tensor | None = None
    ) -> Tensor:
        """E[values | x] at any points. `guess` is u(x), where known, and saves two passes."""
        if guess is None:
            means, redo = x.new_empty(len(x), values.shape[1], dtype=torch.float64), slice(None)
        else:
            u, wanted, _ = self.levelled(guess)
            sums, means = self.expectation(x, u, partners, values)
            redo = (~((sums - wanted).abs() < _GUESS_ERROR * wanted)).nonzero()[:, 0]  # type: ignore[assignment]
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
        quantiles = sent(quantiles.to(self.dtype), x.device)
        sums = partners.weights.new_zeros(len(x))
        chosen = torch.zeros_like(quantiles, dtype=torch.long)
        partners, level = self.folded(partners), self.level(x, partners) if u is None else u
        pairs = self.pairs(x, level, partners)
        for rows, _, strip in pairs.tiles(self.scale, whole_rows=True):
            if u is None:
                strip -= strip.amax(1, keepdim=True)
            masses = self.regularizer.density_(strip).mul_(partners.weights.to(self.dtype))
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
        firsts, groups, places = _repeats(x)
        x, guess = x[firsts], None if guess is None else guess[firsts]
        table = quantiles.new_ones(len(x), int(places.max()) + 1)
        table[groups, places] = quantiles[:, 0]
        u = None if self.regularizer.multiplicative else self._conditional(x, partners, guess)
        return self.quantile_partners(x, u, partners, table)[1][groups, places]

    def _conditional(self, x: Tensor, partners: Side, guess: Tensor | None) -> Tensor:
        """A u that gives every row its conditional, even one that a relaxed marginal would drop."""
        if self.regularizer.multiplicative or not self.row_marginal.relaxed:
            # An entropic row has the same shape at any mass.
            return replace(self, row_marginal=Marginal()).balance(x, partners, guess)[0]
        # A sparse row has fewer partners the less mass it has, and in the limit only its best.
        start = self.touching(x, partners)
        faintest = start - (_TOUCH_BLURS - _FAINTEST_SLACK[self.dtype]) * self.blur
        lightest = _LIGHTEST_ROW * self._usual_mass(partners)
        balanced = self._balance_by_newton(x, partners, start, 1e-4, least_mass=lightest)
        return torch.maximum(balanced.potential, faintest)

    def balance(
        self, x: Tensor, partners: Side, guess: Tensor | None = None, accuracy: float = 1e-4
    ) -> tuple[Tensor, Tensor]:
        """The best u(x) against the partners' v: the one that gives each row its right mass.

        Returns u (n,) and the row sums at the guess (n,). A guess near u spares the pass that
        looks for each row's largest slack; rows whose sums underflow or overflow get that pass.
        """
        return self.best_response(x, partners, guess, accuracy)[:2]

    @torch.no_grad()
    @full_precision()
    def best_response(
        self, x: Tensor, partners: Side, guess: Tensor | None = None, accuracy: float = 1e-4
    ) -> Response:
        """`balance`, with what the dual objective at the guess needs."""
        if self.regularizer.multiplicative:
            u, sums = self._balance_exactly(x, partners, guess)
            return Response(u, sums, self.regularizer.penalty_(sums.clone()))
        start = self.touching(x, partners) if guess is None else guess.clone()
        usual = self._usual_mass(partners)
        return self._balance_by_newton(x, partners, start, accuracy, least_mass=usual)

    def _usual_mass(self, partners: Side) -> float:
        """What the mean row is to sum to, or 1 if that is more."""
        if not self.row_marginal.relaxed:
            return 1.0
        return math.exp(min(self.column_marginal.log_mass(*partners[1:]), 0.0))

    def level(self, x: Tensor, partners: Side) -> Tensor:
        """A u of the right size, which gives the heaviest partner no slack."""
        heaviest = partners.rows(partners.weights.argmax()[None])
        costs = self.cost.paired(x.double(), heaviest.points.double())
        return costs.nan_to_num(torch.nan, posinf=0) - heaviest.potential

    def touching(self, x: Tensor, partners: Side) -> Tensor:
        """A u at which each row's best partner, and few others, has mass."""
        u = self.level(x, partners)
        u = u - self.pairs(x, u, self.folded(partners)).largest(self.scale)
        if self.regularizer.multiplicative:
            return u + self.epsilon * math.log(len(partners.points))
        return u + _TOUCH_BLURS * self.blur

    def _balance_exactly(
        self, x: Tensor, partners: Side, guess: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        start = self.touching(x, partners) if guess is None else guess
        sums = self.row_sums(x, start, partners)
        u = (start - self.epsilon * sums.log()) / (1 + self.epsilon / self.row_marginal.penalty)
        if guess is not None and len(lost := untrusted(sums)):
            u[lost] = self._balance_exactly(x[lost], partners, None)[0]
        return u, sums

    def _balance_by_newton(
        self, x: Tensor, partners: Side, u: Tensor, accuracy: float, *, least_mass: float
    ) -> Response:
        """The `accuracy` is relative to each row's mass, or to `least_mass` if that is more."""
        active, first = torch.arange(len(x), device=x.device), None
        for _ in range(_MOST_NEWTON_STEPS):
            points, current = (x, u) if first is None else (x[active], u[active])
            details: tuple[Detail, ...] = ("slope",) if first else ("slope", "penalty")
            sums, slopes, *penalties = self.sums(points, current, partners, details=details).results
            first = first or Response(u, sums, *penalties)
            wanted = self.row_marginal.density(current)
            slopes = slopes + wanted * (self.epsilon / self.row_marginal.penalty)
            # A row sum grows faster than linearly, so near the answer step along its square root.
            ratio = sums / wanted.clamp_min(1e-300)
            near = (ratio - 1).abs() < _NEWTON_NEAR
            shortfall = torch.where(near, 2 * sums * (ratio.rsqrt() - 1), wanted - sums)
            moved = current + self.epsilon * shortfall / slopes.clamp_min(1e-300)
            # A step squares the error, so one from within the root of `accuracy` is the last.
            misses = (sums - wanted).abs() / wanted.clamp_min(least_mass)
            unsettled = misses > math.sqrt(accuracy)
            # An empty row has no slope to go by. It starts again from above, if it matters.
            moved = moved.where(sums > 0, current)
            if len(empty := ((sums == 0) & (misses > accuracy / 10)).nonzero()[:, 0]):
                furthest = current[empty] + self.row_marginal.penalty
                moved[empty] = torch.minimum(furthest, self.touching(points[empty], partners))
                unsettled[empty] = True
            u[active] = moved
            active = active[unsettled]
            if not len(active):
                break
        assert first is not None
        return first
