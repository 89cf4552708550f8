"""Plans in a row, as lineages: a row has one ancestor at each earlier time, and any descendants."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lot.couplings.base import Coupling
from lot.reductions.precision import full_precision
from lot.reductions.tiles import nearest_neighbours

_LEAST_GROWTH = 1e-12  # Keeps a mean over descendants finite where a lineage dies out.


class _Relatives(NamedTuple):
    """Of each row of one time, at the time where a walk began.

    Attributes:
        means: Of their values, (n, k).
        counts: How many they are, (n, 1), up to a factor.
        unbroken: The share of the row's lineages in which every row takes part in its plan, (n, 1).
    """

    means: Tensor
    counts: Tensor
    unbroken: Tensor


@dataclass(frozen=True, kw_only=True, eq=False)
class Lineages:
    """Times go by their places. A step from one to the next takes one pass over that plan.

    Attributes:
        couplings: From each time to the next.
        least_part: Of a row's own mass. If free shares or a penalty leave it less, its partners are
            only the least bad ones, and it has no relatives.
        neighbours: Free shares go by small cells, which the other time may lack by chance. So a row
            does take part if one of so many of its nearest rows does.
        least_vote: A row has next to no relatives if a smaller share of its lineages gets through.
    """

    couplings: Sequence[Coupling]
    least_part: float = 0.02
    neighbours: int = 15
    least_vote: float = 0.02

    @torch.no_grad()
    @full_precision()
    def means(self, values: Tensor, own: int, other: int) -> Tensor:
        """At the time `other`, each row's mean of the (n, k) values of its relatives at `own`."""
        *_, last = self._walk(values, own, other)
        return last.means

    @torch.no_grad()
    @full_precision()
    def votes(self, marks: Tensor, own: int, other: int) -> list[Tensor]:
        """At each time from `own` to `other`, the `means` of one-hot classes as shares.

        A row with next to no labelled relatives has NaN.
        """
        least, found = self.least_vote * float(marks.sum(1).mean()), []
        for means, _, unbroken in self._walk(marks, own, other):
            totals = (votes := means.clamp_min(0)).sum(1, keepdim=True)
            found.append(votes / totals.masked_fill(totals * unbroken < least, torch.nan))
        return found

    @torch.no_grad()
    @full_precision()
    def flows(self, starts: Tensor, ends: Tensor, *, first: int, last: int) -> Tensor:
        """The share of the mass between each two of two times' one-hot classes, on the CPU."""
        *_, (means, counts, _) = self._walk(ends, last, first)
        table = (starts.double().T @ (means * counts).cpu()).clamp_min(0)
        return table / table.sum()

    def _walk(self, values: Tensor, own: int, other: int) -> Iterator[_Relatives]:
        values = values.to(self.couplings[0].problem.source.device).double()
        ones = values.new_ones(len(values), 1)
        yield (found := _Relatives(values, ones, ones))
        for place in range(own, other):
            yield (found := self._forward(found, self.couplings[place].reversed()))
        for place in reversed(range(other, own)):
            yield (found := self._back(found, self.couplings[place]))

    def _forward(self, earlier: _Relatives, reverse: Coupling) -> _Relatives:
        sums = reverse.conditional_means(torch.cat([earlier.means, earlier.unbroken], 1)).double()
        means, unbroken = sums[:, :-1], sums[:, -1:] * self._takes_part(reverse)
        return _Relatives(means, torch.ones_like(unbroken), unbroken)

    def _back(self, later: _Relatives, coupling: Coupling) -> _Relatives:
        """A later row counts by its descendants."""
        counts = later.counts * self._surplus(coupling)
        columns = torch.cat([later.means * counts, counts, later.unbroken], 1)
        sums, totals, unbroken = (
            coupling.conditional_means(columns).double().tensor_split([-2, -1], 1)
        )
        totals = totals.clamp_min(_LEAST_GROWTH)
        counts = totals * coupling.row_masses()[:, None]
        counts = (counts / counts.max()).clamp_min(_LEAST_GROWTH)
        return _Relatives(sums / totals, counts, unbroken * self._takes_part(coupling))

    def _surplus(self, coupling: Coupling) -> Tensor:
        """Each later row's mass over the part that free shares keep, (m, 1): it grew that much."""
        own, kept = (one.clouds[1].weights for one in (coupling.problem.as_given, coupling.problem))
        return (own / kept).where(kept > self.least_part * own, 1)[:, None]

    def _takes_part(self, coupling: Coupling) -> Tensor:
        """For each source row, (n, 1)."""
        own = coupling.problem.as_given.clouds[0]
        kept = coupling.row_masses() > self.least_part * own.weights
        if coupling.problem.shares and not kept.all():
            count = min(self.neighbours, len(own))
            near = nearest_neighbours(own.points[~kept], own.points, count)
            kept = kept.masked_scatter(~kept, kept[near].any(1))
        return kept[:, None]
