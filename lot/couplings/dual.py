"""A plan in dual form: pi = H(u(x) + v(y) - c(x, y)) mu(dx) nu(dy)."""

import copy
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from lot.couplings.base import Coupling
from lot.couplings.entries import Matcher, Matches
from lot.geometry.measures import Batch, PointCloud
from lot.geometry.randomness import stream
from lot.geometry.tile_writers import typical_row
from lot.networks.architectures import frozen_copy
from lot.networks.potentials import ClosedForm, Potential, VectorPotential
from lot.problems.problem import Problem, Rows
from lot.reductions.conditionals import Conditionals
from lot.reductions.grouped import GroupedConditionals
from lot.reductions.kernel import Kernel, Side, Sides
from lot.reductions.skipping import Skipping
from lot.reductions.tiles import nearest_neighbours

_MOST_DRAWN_PARTNERS = 1 << 15  # Each sampled pair takes a pass over so many of a continuous side.
_LARGEST_BATCH = 2048  # In fewer rows, finding copies gains less than a GPU loses by waiting.
_UNSEEN = 0.1  # Of the mass that a list of entries is to leave out, what a pass may skip.
_TRACE = 1e-5  # Of a column's mass.
_MOST_LOG_GAIN = 60  # Keeps the shares of a collapsed plan finite.


class DualCoupling(Coupling):
    """Holds only the two potentials, and takes a pass over the pairs for each question."""

    _error = 0.0  # What `skipping` has allowed.

    def __init__(self, problem: Problem, u: Potential, v: Potential) -> None:
        self.problem, self.u, self.v = problem, u, v

    @classmethod
    def of_vectors(cls, problem: Problem, u: Tensor, v: Tensor) -> Self:
        return cls(problem, VectorPotential(u), VectorPotential(v))

    @property
    def epsilon(self) -> float:
        return self.problem.epsilon

    @property
    def kernel(self) -> Kernel:
        return self.problem.embedded.kernel

    @cached_property
    def sides(self) -> Sides:  # type: ignore[override]
        u, v = self.u.on(self.problem.clouds[0]), self.v.on(self.problem.clouds[1])
        source, target = self.problem.sides(u, v)
        if u is None:
            source = source.with_potential(self.kernel.balance(source.points, target)[0])
        if v is None:
            target = target.with_potential(
                self.kernel.transposed().balance(target.points, source)[0]
            )
        return source, target

    @cached_property
    def conditionals(self) -> Conditionals:
        """The rows at any embedded points, if the kernel `has_exact_rows`."""
        source, target = self.problem.embedded.clouds
        partners = Side.at(target.points, target.weights, self._prices)
        return Conditionals(self.kernel, partners, origin=typical_row(source.points).double())

    @cached_property
    def grouped(self) -> GroupedConditionals | None:
        """The rows at any points, if nothing but groups keeps them from being `conditionals`."""
        problem, (source, target) = self.problem, self.problem.clouds
        if not (problem.groups and problem.kernel.has_exact_rows) or len(problem.row_terms) > 1:
            return None
        partners = Side.at(target.points, target.weights, self._prices)
        origin = typical_row(source.points).double()
        return GroupedConditionals(problem.kernel, partners, problem.groups.target, origin=origin)

    @property
    def _prices(self) -> Tensor:
        """v on the target's cloud, without the pass that u may take."""
        v = self.v.on(self.problem.clouds[1]) if "sides" not in vars(self) else None
        return self.sides[1].potential if v is None else v

    @property
    def is_streamed(self) -> bool:
        """Whether its source is continuous, and has no potential but the best response."""
        continuous = not isinstance(self.problem.source, PointCloud)
        return continuous and isinstance(self.u, ClosedForm) and self.problem.kernel.has_exact_rows

    def skipping(self, error: float) -> Self:
        if not (self.problem.discrete and error):
            return self
        other = copy.copy(self)
        vars(other).pop("_transpose", None)
        other.sides, other._error = self.sides, error
        return other

    def _rule(self, source: Side, partners: Side, *, entries_to: float | None = None) -> Kernel:
        """The kernel for one question: for sums, or for entries that lack at most that mass."""
        drawn, sides = entries_to is None, (source, partners)
        error = self._error if entries_to is None else min(self._error, entries_to)
        return Skipping().for_pass(
            self.kernel, sides, error=error, generator=stream("question"), drawn=drawn
        )

    def marginals(self) -> tuple[Tensor, Tensor]:
        (source, target), kernel = self.sides, self.kernel
        if kernel.balanced:
            rows, columns = kernel.marginals(source, target)
        else:
            rows = kernel.levelled_row_sums(source, target)
            columns = kernel.transposed().levelled_row_sums(target, source)
        return source.weights * rows, target.weights * columns

    def apply(self, values: Tensor) -> Tensor:
        source, target = self.sides
        u, _, factors = self.kernel.levelled(source.potential)
        sums, means = self._rule(source, target).expectation(source.points, u, target, values)
        return (source.weights * factors * sums)[:, None] * means

    def sample(self, count: int, generator: torch.Generator) -> tuple[Batch, Tensor]:
        if isinstance(self.problem.target, PointCloud):
            return super().sample(count, generator)
        starts = self.draw_starts(count, generator)
        target = self.sides[1].rows(slice(_MOST_DRAWN_PARTNERS))
        target = target._replace(weights=target.weights / target.weights.sum())
        return starts, self._draw(starts, target, generator)

    def entries(
        self, *, mass: float, top_k: int | None, total: float, max_entries: float
    ) -> Iterator[Matches]:
        source, target = self.sides
        rule = self._rule(source, target, entries_to=1.0 if top_k else _UNSEEN * (1 - mass))
        source = source._replace(weights=source.weights / total)
        return Matcher(rule, source, target, mass, top_k).blocks(max_entries)

    def dense(self, dtype: torch.dtype) -> Tensor:
        source, target = self.sides
        matrix = self.kernel.dense(source, target, torch.promote_types(self.kernel.dtype, dtype))
        matrix.mul_(source.weights[:, None].to(matrix.dtype))
        matrix.mul_(target.weights.to(matrix.dtype))
        self._fill_empty_rows(matrix)
        self._transpose._fill_empty_rows(matrix.T)
        return matrix

    def _fill_empty_rows(self, matrix: Tensor) -> None:
        """A penalty leaves every row some mass, which a sparse plan's tolerance may have lost.

        It belongs to the row's best partner. A trace of it shows that, and moves no other figure.
        """
        (source, target), kernel = self.sides, self.kernel
        if kernel.regularizer.multiplicative or not kernel.row_marginal.relaxed:
            return
        if len(rows := (~matrix.any(1)).nonzero()[:, 0]):
            x, weights, u = source.rows(rows)
            pairs = kernel.pairs(x, u, kernel.folded(target))
            slacks, best = (one[:, 0] for one in pairs.ranked(1, kernel.scale))
            masses = weights * kernel.row_marginal.density(u) * slacks.isfinite()
            traces = _TRACE / len(rows) * matrix.sum(0)[best]
            matrix[rows, best] = traces.minimum(masses.to(traces))

    def conditional_means(self, values: Tensor, among: Tensor | None = None) -> Tensor:
        (source, target), kernel = self.sides, self.kernel
        partners = target if among is None else target.rows(among)
        means = self._rule(source, partners).conditional_means(source, partners, values)
        if among is not None and kernel.forbids:
            best = kernel.pairs(source.points, source.potential, partners).largest(kernel.scale)
            means[best.isneginf()] = torch.nan
        return means

    def projection(self, values: Tensor) -> Tensor:
        source, target = self.sides
        return self.kernel.projection(source.points, target, values, source.potential)

    def means_at(self, points: Tensor, values: Tensor) -> Tensor:
        if self.problem.discrete and self.is_the_source(points):
            return self.conditional_means(values)
        if self.is_streamed:
            points = points.to(self.problem.source.device)
            return (self.grouped or self.conditionals).means(points, values)
        points = self.embedded(points)
        guess = self.u.at(points) if len(points) else None
        return self.kernel.projection(points, self.sides[1], values, guess)

    def potential_at(self, points: Tensor) -> Tensor:
        if isinstance(self.u, VectorPotential) and not self.problem.discrete and len(points):
            return self._price_at(points, self.u.values)
        return self._extended_potential(points)

    def _price_at(self, points: Tensor, prices: Tensor) -> Tensor:
        """A cloud's own rows keep their prices, which a draw of the other side would only blur."""
        if self.is_the_source(points):
            return prices.clone()
        own = self.problem.source.reference.points
        rows = nearest_neighbours(points := points.to(own.device), own)[:, 0]
        values, new = prices[rows], (points.to(own) != own[rows]).any(1).nonzero()[:, 0]
        if len(new):
            values[new] = self._extended_potential(points[new])
        return values

    def _extended_potential(self, points: Tensor) -> Tensor:
        points = self.embedded(points)
        if (values := self.u.at(points)) is not None:
            return values
        target = self.problem.embedded.target.reference
        return self.kernel.balance(points, Side.at(target.points, target.weights, self._prices))[0]

    def draw_partners(self, starts: Batch, generator: torch.Generator) -> Tensor:
        if self.is_streamed and self.grouped:
            return self.grouped.draw(starts.points, generator)
        if not self.kernel.has_exact_rows or _mostly_copies(starts.points):
            return self._draw(starts, self.sides[1], generator)
        own_rows = starts.indices is not None and self.problem.row_terms
        points = self.side_of(starts).points if own_rows else self.embedded(starts.points)
        return self.conditionals.draw(points, generator).columns

    def draw_within(self, points: Tensor, groups: Tensor, generator: torch.Generator) -> Tensor:
        if self.grouped:
            return self.grouped.draw(points, generator, groups)
        if self.problem.placement:
            return super().draw_within(points, groups, generator)
        points = torch.cat([points.double(), groups.to(points.device)[:, None]], 1)
        return self.kernel.draw_partners(points, self.sides[1], generator)

    def _draw(self, starts: Batch, target: Side, generator: torch.Generator) -> Tensor:
        if starts.indices is None:
            return self.kernel.draw_partners(self.embedded(starts.points), target, generator)
        points, _, u = self.side_of(starts)
        return self.kernel.draw_partners(points, target, generator, guess=u)

    def batch_means(self, x: Batch, y: Batch) -> tuple[Tensor, Tensor]:
        if self.is_streamed:
            means = self.means_at(x.points, self.problem.target.reference.points)
            return torch.ones_like(x.weights), means
        points, _, u = self.side_of(x)
        levelled, factors = self._levelled(u)
        partners = self._transpose.side_of(y)
        sums, means = self.kernel.expectation(points, levelled, partners, y.points)
        return factors * sums, means

    def batch_partners(self, x: Batch, y: Batch, quantiles: Tensor) -> tuple[Tensor, Tensor]:
        if self.is_streamed and not self.grouped:
            drawn = self.conditionals.at_quantiles(x.points, quantiles)
            return torch.ones_like(x.weights), self.problem.target.reference.points[drawn]
        kernel, partners = self.kernel, self._transpose.side_of(y)
        # Against the whole target, an entropic row is known to sum to 1 and needs no potential.
        whole = y.indices is not None and len(y.points) == self.problem.shape[1]
        if whole and kernel.balanced and kernel.regularizer.multiplicative:
            points = self.side_of(x).points if self.problem.row_terms else x.points
            masses, drawn = kernel.quantile_partners(points, None, partners, quantiles)
        else:
            points, _, u = self.side_of(x)
            levelled, factors = self._levelled(u)
            sums, drawn = kernel.quantile_partners(points, levelled, partners, quantiles)
            masses = factors * sums
        return masses, y.points[drawn]

    def _levelled(self, u: Tensor) -> tuple[Tensor, Tensor | float]:
        """A u whose rows' sums stay in range, and factors that make them shares of the mass."""
        if not self.kernel.row_marginal.relaxed:
            return u, 1.0
        if not self.kernel.regularizer.multiplicative:
            return u, math.exp(min(-self.log_mass, _MOST_LOG_GAIN))
        return self.kernel.levelled(u)[0], self.row_densities(u)

    def restricted_to(self, part: Problem, rows: Rows, columns: Rows) -> "DualCoupling":
        def kept(potential: Potential, which: Rows) -> Potential:
            if which is None or not isinstance(potential, VectorPotential):
                return potential
            return VectorPotential(potential.values[which])

        return DualCoupling(part, kept(self.u, rows), kept(self.v, columns))

    def extended_to(self, whole: Problem, rows: Rows, columns: Rows) -> "DualCoupling":
        def spread_out(values: Tensor, which: Rows) -> Tensor:
            if which is None:
                return values
            return values.new_zeros(len(which)).masked_scatter_(which, values)

        source, target = self.sides
        u, v = spread_out(source.potential, rows), spread_out(target.potential, columns)
        extended = DualCoupling.of_vectors(whole, u, v)
        extended.price_massless_points()
        return extended

    def price_massless_points(self) -> None:
        for side, potential in enumerate((self.u, self.v)):
            cloud = self.problem.clouds[side]
            if isinstance(potential, VectorPotential) and not (
                cloud.uniform or cloud.weights.all()
            ):
                own, other = self.sides[side], self.sides[1 - side]
                kernel = self.kernel.transposed() if side else self.kernel
                if len(rows := (own.weights == 0).nonzero()[:, 0]):
                    own.potential[rows] = kernel.balance(own.points[rows], other)[0]

    def reversed(self) -> Self:
        other = type(self)(self.problem.reversed(), self.v, self.u)
        # The embedded points are the same either way, and a network's values take time.
        if "sides" in vars(self):
            other.sides = (self.sides[1], self.sides[0])
        return other

    def to(self, device: torch.device) -> Self:
        if all(measure.device == device for measure in self.problem.measures):
            return self
        u, v = (frozen_copy(potential).to(device) for potential in (self.u, self.v))
        return type(self)(self.problem.to(device), u, v)


def _mostly_copies(points: Tensor) -> bool:
    """Whether most rows seem to equal the next, so that they had better share their passes."""
    if len(points) <= _LARGEST_BATCH:
        return False
    ends = points[:, [0, points.shape[1] // 2, -1]]
    return 2 * int((ends[1:] == ends[:-1]).all(1).sum()) > len(points)
