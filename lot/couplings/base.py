"""What every form of a plan can do. It works on tensors, in the units of the problem."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from lot.couplings.entries import Matches
from lot.geometry.measures import Batch, PointCloud
from lot.problems.problem import Problem, Rows
from lot.reductions.kernel import Side, Sides
from lot.reductions.tiles import nearest_neighbours


class Coupling(ABC):
    """A plan pi between the n and the m points of a problem's clouds.

    A batch that has indices holds rows of those clouds. One that has none holds any points.

    Example:
        >>> import lot
        >>> coupling = lot.solve([0, 1], [3, 2], epsilon=0.05).coupling
        >>> coupling.apply(torch.tensor([[2.0], [4.0]])).round().tolist()
        [[2.0], [1.0]]
    """

    problem: Problem
    sides: Sides  #: Both clouds with their potentials, as `Problem.sides` gives them.

    @property
    @abstractmethod
    def epsilon(self) -> float:
        """The regularization of this plan, which is 0 if it has no blur."""

    @abstractmethod
    def marginals(self) -> tuple[Tensor, Tensor]:
        """The mass that each source row gives, (n,), and that each target row gets, (m,)."""

    def apply(self, values: Tensor) -> Tensor:
        """The product of the plan's matrix with (m, k) values, (n, k)."""
        return self.marginals()[0][:, None] * self.conditional_means(values)

    def skipping(self, error: float) -> Self:
        """The same plan, whose means and entries may come from passes that skip pairs.

        `error` is the mean relative error in a row's mass that this may cause.
        """
        return self

    def sample(self, count: int, generator: torch.Generator) -> tuple[Batch, Tensor]:
        """Pairs from the plan: a batch of the source, and each one's row of the target's cloud."""
        starts = self.draw_starts(count, generator)
        return starts, self.draw_partners(starts, generator)

    def sample_pairs(self, count: int, generator: torch.Generator) -> tuple[Batch, Batch]:
        """Those pairs, with the target's points."""
        starts, rows = self.sample(count, generator)
        return starts, self._ends_at(rows, starts)

    def draw_ends(self, starts: Batch, generator: torch.Generator) -> Batch:
        """For each point, a point of the target that is drawn from its conditional."""
        return self._ends_at(self.draw_partners(starts, generator), starts)

    def _ends_at(self, rows: Tensor, starts: Batch) -> Batch:
        return Batch(self.problem.target.reference.points[rows], starts.weights, rows)

    @abstractmethod
    def entries(
        self, *, mass: float, top_k: int | None, total: float, max_entries: float
    ) -> Iterator[Matches]:
        """Each row's `top_k` largest entries, or the fewest with `mass` of it, over `total`."""

    @abstractmethod
    def dense(self, dtype: torch.dtype) -> Tensor:
        """The (n, m) matrix, in that precision or a better one."""

    @abstractmethod
    def conditional_means(self, values: Tensor, among: Tensor | None = None) -> Tensor:
        """Each row's mean of the target's (m, k) values, (n, k).

        With `among`, only those columns count, the values are theirs, and a row that can have no
        partner among them gets NaN.
        """

    @abstractmethod
    def projection(self, values: Tensor) -> Tensor:
        """Those means, as `means_at` would give them at the source's own points."""

    @abstractmethod
    def means_at(self, points: Tensor, values: Tensor) -> Tensor:
        """E[values | x] at any (p, d) points, (p, k)."""

    @abstractmethod
    def potential_at(self, points: Tensor) -> Tensor:
        """The source's potential at any (p, d) points, (p,)."""

    @abstractmethod
    def draw_partners(self, starts: Batch, generator: torch.Generator) -> Tensor:
        """For each point, a row of the target's cloud that is drawn from its conditional, (p,)."""

    def draw_within(self, points: Tensor, groups: Tensor, generator: torch.Generator) -> Tensor:
        """The same for (p, d) points that have these (p,) numbers of the problem's groups."""
        assert self.problem.groups
        own, rows = self.problem.source.reference, groups.to(points.device, copy=True)
        for number in groups.unique():
            asked, members = (
                groups == number,
                (self.problem.groups.source == number).nonzero()[:, 0],
            )
            nearest = nearest_neighbours(points[asked], own.points[members])[:, 0]
            rows[asked] = members.to(rows)[nearest]
        return self.draw_partners(Batch(own.points[rows], own.weights[rows], rows), generator)

    @abstractmethod
    def batch_means(self, x: Batch, y: Batch) -> tuple[Tensor, Tensor]:
        """Each x's share of the mass over its weight, (p,), and its mean partner, (p, d).

        A form that would need a pass over the whole target estimates both from the batch y.
        """

    @abstractmethod
    def batch_partners(self, x: Batch, y: Batch, quantiles: Tensor) -> tuple[Tensor, Tensor]:
        """The same masses, and each x's partners at (p, k) quantiles in (0, 1], (p, k, d)."""

    @abstractmethod
    def restricted_to(self, part: Problem, rows: Rows, columns: Rows) -> "Coupling":
        """This plan on the `part` of its problem that has those rows and columns."""

    @abstractmethod
    def extended_to(self, whole: Problem, rows: Rows, columns: Rows) -> "Coupling":
        """This plan on a problem with more rows and columns, which have no mass."""

    @abstractmethod
    def reversed(self) -> Self:
        """The same plan, from the target to the source."""

    @abstractmethod
    def to(self, device: torch.device) -> Self:
        """The same plan, computing on `device`."""

    def price_massless_points(self) -> None:  # noqa: B027
        """Give points of weight zero, which no solver moves, their closed-form potential."""

    @cached_property
    def log_mass(self) -> float:
        """The logarithm of the mass that is meant to move, which may be too small to hold."""
        _, weights, u = self.sides[0]
        return self.problem.kernel.row_marginal.log_mass(weights, u)

    def row_densities(self, u: Tensor) -> Tensor:
        """The share of that mass which rows with this potential give, over their weights."""
        return self.problem.kernel.row_marginal.density(u, log_unit=self.log_mass)

    def row_masses(self) -> Tensor:
        """What each source row is to give, (n,), up to a factor. It takes no pass over pairs."""
        weights = self.problem.source.reference.weights
        if not self.problem.kernel.row_marginal.relaxed:
            return weights
        return weights * self.row_densities(self.sides[0].potential)

    def draw_starts(self, count: int, generator: torch.Generator) -> Batch:
        """A draw of the plan's first marginal."""
        if not self.problem.kernel.row_marginal.relaxed:
            return self.problem.source.draw(count, generator)
        cloud = self.problem.source.reference
        return PointCloud(cloud.points, self.row_masses()).draw(count, generator)

    def embedded(self, points: Tensor) -> Tensor:
        """Any points as the kernel takes them: with the row terms of the nearest source row."""
        own = self.problem.source.reference.points
        points = points.to(own.device)
        if not self.problem.row_terms:
            return points
        rows = slice(None) if self.is_the_source(points) else nearest_neighbours(points, own)[:, 0]
        if self.problem.placement:
            return self.sides[0].points[rows]
        terms = self.sides[0].points[rows, own.shape[1] :]
        return torch.cat([points, terms.to(points.dtype)], 1)

    def is_the_source(self, points: Tensor) -> bool:
        """Whether these are its rows in their order, so that equal rows can be told apart."""
        own = self.problem.source.reference.points
        return points.shape == own.shape and points.to(own).equal(own)

    @torch.no_grad()
    def side_of(self, batch: Batch) -> Side:
        """A batch of the source with its potential, as the kernel takes it."""
        if batch.indices is None:
            points = self.embedded(batch.points)
            return Side(points, batch.weights.to(points.device), self.potential_at(batch.points))
        own = self.sides[0]
        points = own.points[batch.indices] if self.problem.row_terms else batch.points
        return Side(points, batch.weights, own.potential[batch.indices])

    @cached_property
    def _transpose(self) -> Self:
        return self.reversed()
