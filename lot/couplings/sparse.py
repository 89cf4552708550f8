"""A plan in sparse form: a list of its entries, as a solver with no regularization gives it."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from lot.couplings.base import Coupling
from lot.couplings.entries import Matches
from lot.geometry.measures import Batch, PointCloud, block_rows
from lot.geometry.repeatable import totals_by
from lot.problems.problem import Problem, Rows
from lot.reductions.kernel import Kernel, Side, Sides
from lot.reductions.tiles import nearest_neighbours


class SparseCoupling(Coupling):
    """The plan that moves `masses` from `rows` to `columns`, all (entries,), and nothing else.

    `v` (m,) is the target's potential, from which the plan's optimality is checked. `u` (n,) is the
    source's, if it is known that u + v exceeds no cost. A new point, or a row with no entry,
    has the partners of the nearest row that has some.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        rows: Tensor,
        columns: Tensor,
        masses: Tensor,
        v: Tensor,
        u: Tensor | None = None,
    ) -> None:
        kept = (masses > 0).nonzero()[:, 0]
        kept = kept[(rows[kept] * problem.shape[1] + columns[kept]).argsort()]
        self.problem, self.u, self.v = problem, u, v
        self.rows, self.columns, self.masses = rows[kept], columns[kept], masses[kept]

    @property
    def epsilon(self) -> float:
        return 0.0

    @cached_property
    def sides(self) -> Sides:  # type: ignore[override]
        if self.u is None:
            self.u = self._c_transform(self.problem.sides()[0].points)
        return self.problem.sides(self.u, self.v)

    def _c_transform(self, points: Tensor) -> Tensor:
        """The least of c(x, y) - v(y) over the target's rows that have mass."""
        target = self.problem.sides(v=self.v)[1]
        return _least(self.problem.embedded.kernel, points, target.rows(target.weights > 0))

    def costs_of(self, rows: Tensor, columns: Tensor) -> Tensor:
        """Those of some pairs, in float64."""
        cost, (x, y) = (
            self.problem.embedded.kernel.cost,
            (one.points for one in self.problem.embedded.clouds),
        )
        size = block_rows(max(x.shape[1], y.shape[1]))
        blocks = zip(rows.split(size), columns.split(size), strict=True)
        return torch.cat([cost.paired(x[i].double(), y[j].double()) for i, j in blocks])

    @cached_property
    def _row_masses(self) -> Tensor:
        return self.masses.new_zeros(self.problem.shape[0]).index_add_(0, self.rows, self.masses)

    def marginals(self) -> tuple[Tensor, Tensor]:
        columns = self.masses.new_zeros(self.problem.shape[1])
        return self._row_masses.clone(), columns.index_add_(0, self.columns, self.masses)

    def apply(self, values: Tensor) -> Tensor:
        terms = values.double()[self.columns] * self.masses[:, None]
        return terms.new_zeros(self.problem.shape[0], values.shape[1]).index_add_(
            0, self.rows, terms
        )

    def entries(
        self, *, mass: float, top_k: int | None, total: float, max_entries: float
    ) -> Iterator[Matches]:
        rows, columns, masses = (
            one.numpy(force=True) for one in (self.rows, self.columns, self.masses)
        )
        order = np.lexsort((-masses, rows))  # By row, and within it from the largest down.
        firsts = np.searchsorted(rows, rows)
        if top_k:
            wanted = np.arange(len(rows)) - firsts < top_k
        else:
            before = masses[order].cumsum() - masses[order]
            wanted = before - before[firsts] < mass * self._row_masses.numpy(force=True)[rows]
        kept = np.sort(order[wanted])
        counts = np.bincount(rows[kept], minlength=self.problem.shape[0])
        return iter([Matches(counts, columns[kept].astype(np.int32), masses[kept] / total)])

    def dense(self, dtype: torch.dtype) -> Tensor:
        matrix = self.masses.new_zeros(self.problem.shape)
        return matrix.index_put_((self.rows, self.columns), self.masses, accumulate=True)

    def conditional_means(self, values: Tensor, among: Tensor | None = None) -> Tensor:
        weighted = torch.nn.functional.pad(values.double(), (0, 1), value=1)
        if among is not None:
            everywhere = weighted.new_zeros(self.problem.shape[1], weighted.shape[1])
            weighted = everywhere.index_copy_(0, among, weighted)
        sums = self.apply(weighted)[self._representatives]
        return sums[:, :-1] / sums[:, -1:]

    def projection(self, values: Tensor) -> Tensor:
        return self.conditional_means(values)

    def means_at(self, points: Tensor, values: Tensor) -> Tensor:
        pooled = self._pooled
        return pooled.conditional_means(values)[pooled._rows_at(points)]

    def potential_at(self, points: Tensor) -> Tensor:
        return self._c_transform(self.embedded(points))

    def draw_partners(self, starts: Batch, generator: torch.Generator) -> Tensor:
        quantiles = 1 - torch.rand(len(starts.points), 1, dtype=torch.float64, generator=generator)
        return self._partners_at(starts, quantiles)[:, 0]

    def batch_means(self, x: Batch, y: Batch) -> tuple[Tensor, Tensor]:
        return torch.ones_like(x.weights), self._mean_partners[self._rows_of(x)]

    def batch_partners(self, x: Batch, y: Batch, quantiles: Tensor) -> tuple[Tensor, Tensor]:
        target = self.problem.target.reference
        return torch.ones_like(x.weights), target.points[self._partners_at(x, quantiles)]

    @cached_property
    def _mean_partners(self) -> Tensor:
        return self.conditional_means(self.problem.target.reference.points)

    @cached_property
    def _cumulative_masses(self) -> Tensor:
        return torch.nn.functional.pad(self.masses.cumsum(0), (1, 0))

    def _partners_at(self, starts: Batch, quantiles: Tensor) -> Tensor:
        if starts.indices is None and self._pooled is not self:
            return self._pooled._partners_at(starts, quantiles)
        rows, totals = self._rows_of(starts)[:, None], self._cumulative_masses
        first, end = torch.searchsorted(self.rows, rows), torch.searchsorted(self.rows, rows + 1)
        levels = totals[first] + quantiles.to(totals) * self._row_masses[rows]
        return self.columns[(torch.searchsorted(totals, levels) - 1).clamp(first, end - 1)]

    def _rows_of(self, batch: Batch) -> Tensor:
        if batch.indices is None:
            return self._rows_at(batch.points)
        return self._representatives[batch.indices]

    def _rows_at(self, points: Tensor) -> Tensor:
        return self._representatives if self.is_the_source(points) else self._nearest_rows(points)

    @cached_property
    def _pooled(self) -> "SparseCoupling":
        """The plan with equal source rows as one, as a point has the partners of all its copies."""
        problem = self.problem
        points, places = problem.source.reference.points.unique(dim=0, return_inverse=True)
        if problem.row_terms or len(points) == problem.shape[0]:
            return self
        source = PointCloud(points, totals_by(places, problem.source.reference.weights))
        return SparseCoupling(
            replace(problem, source=source),
            rows=places[self.rows],
            columns=self.columns,
            masses=self.masses,
            v=self.v,
        )

    def _nearest_rows(self, points: Tensor) -> Tensor:
        """The nearest source rows that have an entry."""
        own, filled = self.problem.source.reference.points, self._row_masses.nonzero()[:, 0]
        if not len(points):
            return filled[:0]
        return filled[nearest_neighbours(points.to(own.device), own[filled])[:, 0]]

    @cached_property
    def _representatives(self) -> Tensor:
        """For each row, itself if it has an entry, and else the nearest that has."""
        points, empty = self.problem.source.reference.points, self._row_masses == 0
        rows = torch.arange(len(points), device=points.device)
        return rows.masked_scatter_(empty, self._nearest_rows(points[empty]))

    def restricted_to(self, part: Problem, rows: Rows, columns: Rows) -> "SparseCoupling":
        rows, columns = self._all_if_none(rows, 0), self._all_if_none(columns, 1)
        kept = rows[self.rows] & columns[self.columns]
        return SparseCoupling(
            part,
            rows=(rows.cumsum(0) - 1)[self.rows[kept]],
            columns=(columns.cumsum(0) - 1)[self.columns[kept]],
            masses=self.masses[kept] / self.masses[kept].sum(),
            v=self.v[columns],
        )

    def extended_to(self, whole: Problem, rows: Rows, columns: Rows) -> "SparseCoupling":
        rows, columns = self._all_if_none(rows, 0), self._all_if_none(columns, 1)
        kernel, (source, target) = whole.embedded.kernel, whole.sides()
        source.potential[rows], target.potential[columns] = (one.potential for one in self.sides)
        # The new points get the largest potentials that violate no pair.
        for rule, own, new, partners in (
            (kernel.transposed(), target, ~columns, source.rows(rows)),
            (kernel, source, ~rows, target),
        ):
            if new.any():
                own.potential[new] = _least(rule, own.points[new], partners).nan_to_num(posinf=0)
        return SparseCoupling(
            whole,
            rows=rows.nonzero()[self.rows, 0],
            columns=columns.nonzero()[self.columns, 0],
            masses=self.masses,
            u=source.potential,
            v=target.potential,
        )

    def _all_if_none(self, which: Rows, side: int) -> Tensor:
        if which is None:
            which = torch.ones(self.problem.shape[side], dtype=torch.bool)
        return which.to(self.masses.device)

    def reversed(self) -> Self:
        return type(self)(
            self.problem.reversed(),
            rows=self.columns,
            columns=self.rows,
            masses=self.masses,
            v=self.sides[0].potential,
            u=self.v if self.problem.clouds[1].weights.all() else None,
        )

    def to(self, device: torch.device) -> Self:
        if self.masses.device == device:
            return self
        return type(self)(
            self.problem.to(device),
            **{name: part.to(device) for name, part in self.tensors().items()},
        )

    def tensors(self) -> dict[str, Tensor]:
        """What makes this coupling again, beside its problem."""
        parts = {"rows": self.rows, "columns": self.columns, "masses": self.masses, "v": self.v}
        return parts if self.u is None else parts | {"u": self.u}


def _least(kernel: Kernel, points: Tensor, partners: Side) -> Tensor:
    """Each point's least cost, less the partner's potential."""
    zeros = partners.potential.new_zeros(len(points))
    return -replace(kernel, dtype=torch.float64).pairs(points, zeros, partners).largest(1.0)
