"""A pass in which each row visits only the cells of columns that it draws."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from lot.geometry.regularizers import Entropy
from lot.reductions import meter
from lot.reductions.native import Native, Routed
from lot.reductions.partition import Partition
from lot.reductions.sums import Sampling, Sums, joined, renumbered
from lot.reductions.tiles import Pairs, seconds_left, spans
from lot.reductions.workers import own_rows, sharing_work

_BLOCK_POINTS = 1 << 19  # So few of a block's pairs are visited that a smaller one is all set-up.
_MOST_VISITS = 1 << 23  # That are listed at once.


class Route(NamedTuple):
    """Row i visits a cell with the chance min(1, exp((u_i + v - c(x_i, centroid)) / epsilon)).

    Attributes:
        u: (n,).
        v: (cells,).
        keys: Odd int32 numbers for the rows and for the cells, as in `Sampling`.
        compensated: Whether a visit's densities are divided by its chance, which keeps sums
            unbiased. Otherwise they are the true ones.
        share: About what share of the pairs is visited.
    """

    partition: Partition
    u: Tensor
    v: Tensor
    epsilon: float
    keys: tuple[Tensor, Tensor]
    compensated: bool
    share: float


class _Visitors(NamedTuple):
    """The rows that visit the cell at these places, and the logarithms of their chances."""

    rows: Tensor
    log_chances: Tensor
    places: slice


@dataclass(frozen=True)
class VisitedPairs(Pairs):
    """Entropy's sums, and searches, along a route. `tiles` still gives every pair.

    The C library draws and visits in one loop. Any other kernel is given each cell's rows in turn.
    """

    route: Route = field(kw_only=True)

    @cached_property
    def _in_order(self) -> Pairs:
        order, real = self.route.partition.order, self.route.partition.real
        v = self.v[order].masked_fill_(~real, -torch.inf)
        return Pairs(self.cost, self.x, self.y[order], self.u, v, self.dtype)

    def _add_own_rows(self, sums: Sums, scale: float) -> None:
        assert type(sums.regularizer) is Entropy and not sums.details
        partition, pairs = self.route.partition, self._in_order
        ordered = sums.of_columns(partition.order, partition.real)
        library = self._library(sums)
        for rows, cells, places in self._routed_blocks(by_library=bool(library)):
            if library:
                block, part = pairs.writer(rows, places, scale), ordered.part(rows, places)
                if library.add(block, part, seconds_left(), self._routed(rows, cells)):  # type: ignore[arg-type]
                    continue
            for visitors in self._visitors(rows, cells):
                self._add_visit(visitors, ordered, scale)
        if sums.columns is not None and ordered.columns is not None:
            sums.columns += ordered.columns[partition.places]
        sums.entries += renumbered(ordered.entries, partition.order)

    def _add_visit(self, visitors: _Visitors, sums: Sums, scale: float) -> None:
        rows, log_chances, places = visitors
        pairs, u = self._in_order, self.u[rows]
        if self.route.compensated:
            u -= log_chances * (sums.regularizer.gain / scale)
        x, y = self.x.index_select(0, rows), pairs.y[places]
        write = self.cost.slack_writer(x, y, u, pairs.v[places], scale, self.dtype)
        with sums.of_rows(rows) as own:
            pairs.add_block((slice(0, len(rows)), places, write), own)

    def _search_own_rows(self, best: Tensor, where: Tensor | None, scale: float) -> None:
        pairs, library = self._in_order, self._library(None)
        for rows, cells, places in self._routed_blocks(by_library=bool(library)):
            if library:
                found = (best[rows], None if where is None else where[rows], places.start)
                write = pairs.writer(rows, places, scale)
                if library.search(write, *found, seconds_left(), self._routed(rows, cells)):  # type: ignore[arg-type]
                    continue
            for own, _, span in self._visitors(rows, cells):
                own_best, own_where = best[own], None if where is None else where[own]
                block = (slice(0, len(own)), span, pairs.writer(own, span, scale))
                pairs.search_block(block, own_best, own_where)
                best[own] = own_best
                if where is not None and own_where is not None:
                    where[own] = own_where
        if where is not None:
            mine = own_rows(len(self.x))
            places_found = where[mine.start : mine.stop]
            places_found.copy_(self.route.partition.order[places_found])

    def _routed_blocks(self, *, by_library: bool) -> Iterator[tuple[slice, slice, slice]]:
        """This rank's rows against runs of cells, with those cells' places."""
        mine, starts = own_rows(len(self.x)), self.route.partition.starts.tolist()
        count = len(starts) - 1
        # Cells that take their rows in turn had better take them all at once.
        height = _BLOCK_POINTS if by_library else len(self.x)
        width = math.ceil(count / math.ceil(starts[-1] / _BLOCK_POINTS))
        if not by_library:
            width = max(1, min(width, int(_MOST_VISITS / (self.route.share * (len(mine) or 1)))))
        for rows in spans(mine.start, mine.stop, height):
            for cells in spans(0, count, width):
                if seconds_left() <= 0:
                    return
                done = (rows.start - mine.start) * count + (rows.stop - rows.start) * cells.start
                meter.report_pass(done, len(mine) * count)
                yield rows, cells, slice(starts[cells.start], starts[cells.stop])

    def _library(self, sums: Sums | None) -> Native | None:
        """The C library, unless it is not there or the cells need centres of their own."""
        fused = self.fused(self.writer(slice(1), slice(1), 1.0), sums)
        return fused if isinstance(fused, Native) and not self.block else None

    def _routed(self, rows: slice, cells: slice) -> Routed:
        route, starts = self.route, self.route.partition.starts[cells.start : cells.stop + 1]
        chances = Pairs(self.cost, self.x, route.partition.centroids, route.u, route.v)
        return Routed(
            chances.writer(rows, cells, 1 / (route.epsilon * math.log(2))),  # type: ignore[arg-type]
            keys=(route.keys[0][rows], route.keys[1][cells]),
            starts=starts - starts[0],
            compensated=route.compensated,
        )

    def _visitors(self, rows: slice, cells: slice) -> Iterator[_Visitors]:
        """A pass that lists pairs draws the visits, with the cells as its rows."""
        route, x, regularizer = self.route, self.x[rows], Entropy()
        centroids, v = route.partition.centroids[cells], route.v[cells]
        ones, zeros = v.new_ones(len(v)).float(), v.new_zeros(len(x)).float()
        sampling = (Sampling(ones, route.keys[1][cells]), Sampling(zeros, route.keys[0][rows]))
        drawn = Sums(regularizer, zeros, torch.zeros_like(v), sampling=sampling, room=len(x))
        with sharing_work(False), meter.silenced():
            pairs = Pairs(self.cost.reversed(), centroids, x, v, route.u[rows])
            pairs.add_to(drawn, regularizer.gain / route.epsilon)
        visited, visitors, chances = joined(drawn.entries, v)
        order, counts = visited.argsort(stable=True), visited.bincount(minlength=len(v)).tolist()
        visitors = (visitors[order] + rows.start).long().split(counts)
        logs = chances[order].clamp_max_(1).log_().double().split(counts)
        starts = route.partition.starts[cells.start : cells.stop + 1].tolist()
        for cell, count in enumerate(counts):
            if count:
                yield _Visitors(visitors[cell], logs[cell], slice(starts[cell], starts[cell + 1]))
