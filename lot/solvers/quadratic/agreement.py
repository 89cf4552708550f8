"""How well two tables' distances agree under a plan."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lot.couplings.base import Coupling
from lot.problems.quadratic import QuadraticProblem, Space
from lot.spaces.embedding import FIRST_AXIS

_NORMAL_QUARTILE = 0.6745  # The median size of a standard normal number.


@dataclass(frozen=True, kw_only=True)
class Agreement:
    """A correlation that is judged by the median difference of the distances.

    So it ignores the few rows that clusters of slightly different sizes force into the wrong one.

    Attributes:
        slack: Any two tables can match their rows' distances from the centre, which are most of the
            distances in a heavy tail. So the figure is at most this much above that of the rest.
    """

    slack: float = 0.1

    def of(self, problem: QuadraticProblem, exact: Coupling) -> float:
        """For a small, exact plan."""
        rows, columns = exact.dense(torch.float64).cpu().nonzero().T
        sides = ((problem.source, rows), (problem.target, columns))
        whole = _correlation(*(_distances(*side, first=0) for side in sides))
        d, e = (_distances(*side, first=FIRST_AXIS) for side in sides)
        rest = _correlation(d / _deviation(d), e / _deviation(e))
        return max(0.0, min(whole, rest + self.slack))


def _distances(space: Space, rows: Tensor, *, first: int) -> Tensor:
    """Between different entries of `rows`, by the coordinates from the `first` on."""
    table = space.duals[rows, first:] @ space.coordinates[rows, first:].T
    return table[~torch.eye(len(rows), dtype=torch.bool)]


def _deviation(values: Tensor) -> float:
    return float(values.abs().median()) / _NORMAL_QUARTILE or 1.0


def _correlation(d: Tensor, e: Tensor) -> float:
    return 1 - (float((d - e).abs().median()) / _NORMAL_QUARTILE) ** 2 / 2
