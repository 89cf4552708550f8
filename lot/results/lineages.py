"""Plans in a row, as lineages: a row has one ancestor at each earlier time, and any descendants."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lot.couplings.base import Coupling
from lot.reductions.precision import full_precision

_LEAST_GROWTH = 1e-12  # A row whose lineage dies out then has the fate that it would have had.


class Lineages:
    """Times go by their places. A step from one to the next takes one pass over that plan."""

    def __init__(self, couplings: Sequence[Coupling]) -> None:
        self.couplings = couplings
        self._growths: dict[int, Tensor] = {}

    @torch.no_grad()
    @full_precision()
    def means(self, values: Tensor, own: int, other: int) -> list[Tensor]:
        """At each time from `own` to `other`, each row's mean of the (n, k) values of the first."""
        found = [values := values.to(self.couplings[0].problem.source.device).double()]
        for place in range(own, other):
            found.append(self.couplings[place].reversed().conditional_means(found[-1]))
        counts = values.new_ones(len(values), 1)
        for place in reversed(range(other, own)):
            means, counts = self._back(found[-1], counts, place)
            found.append(means)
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
        counts = totals * self._growth(place)
        return means, (counts / counts.max()).clamp_min(_LEAST_GROWTH)

    def _growth(self, place: int) -> Tensor:
        """The mass that each row gives, (n, 1). A time's rows all have the same mass themselves."""
        if place not in self._growths:
            coupling = self.couplings[place]
            source, _ = coupling.problem.clouds
            masses = source.weights
            if coupling.problem.kernel.row_marginal.relaxed:
                masses = masses * coupling.row_densities(coupling.sides[0].potential)
            self._growths[place] = masses[:, None]
        return self._growths[place]
