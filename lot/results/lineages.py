"""Plans in a row, as lineages: a row has one ancestor at each earlier time, and any descendants."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lot.couplings.base import Coupling
from lot.reductions.precision import full_precision

_LEAST_GROWTH = 1e-12  # Keeps a mean over descendants finite where a lineage dies out.
_LEAST_PART = 0.02  # Of a row's own mass. With less, its partners are only the least bad ones.


class Lineages:
    """Times go by their places. A step from one to the next takes one pass over that plan."""

    def __init__(self, couplings: Sequence[Coupling]) -> None:
        self.couplings = couplings

    @torch.no_grad()
    @full_precision()
    def means(self, values: Tensor, own: int, other: int, *, matched: bool = False) -> list[Tensor]:
        """At each time from `own` to `other`, each row's mean of the (n, k) values of the first.

        If only `matched` rows are to count, one that a plan leaves out gets zeros.
        """
        found = [values := values.to(self.couplings[0].problem.source.device).double()]
        for place in range(own, other):
            means = (coupling := self.couplings[place].reversed()).conditional_means(found[-1])
            found.append(means * _takes_part(coupling) if matched else means)
        counts = values.new_ones(len(values), 1)
        for place in reversed(range(other, own)):
            means, counts = self._back(found[-1], counts, place)
            found.append(means * _takes_part(self.couplings[place]) if matched else means)
        return found

    @torch.no_grad()
    @full_precision()
    def masses(self, values: Tensor, first: int, last: int) -> Tensor:
        """The product of the plan between two times with the later one's values, up to a factor."""
        values = values.to(self.couplings[0].problem.source.device).double()
        counts = values.new_ones(len(values), 1)
        for place in reversed(range(first, last)):
            values, counts = self._back(values, counts, place)
        return values * counts

    def _back(self, values: Tensor, counts: Tensor, place: int) -> tuple[Tensor, Tensor]:
        """One step back, in which a later row counts by its descendants. Theirs come with it."""
        sums = self.couplings[place].conditional_means(torch.cat([values * counts, counts], 1))
        means = sums[:, :-1] / (totals := sums[:, -1:].double().clamp_min(_LEAST_GROWTH))
        counts = totals * _given_masses(self.couplings[place])
        return means, (counts / counts.max()).clamp_min(_LEAST_GROWTH)


def _given_masses(coupling: Coupling) -> Tensor:
    """What each source row gives, (n, 1). It is its growth, as a time's rows weigh the same."""
    masses = coupling.problem.clouds[0].weights
    if coupling.problem.kernel.row_marginal.relaxed:
        masses = masses * coupling.row_densities(coupling.sides[0].potential)
    return masses[:, None]


def _takes_part(coupling: Coupling) -> Tensor:
    """(n, 1): false for a source row that free shares or a penalty leave almost no mass."""
    own = coupling.problem.as_given.clouds[0].weights[:, None]
    return _given_masses(coupling) > _LEAST_PART * own
