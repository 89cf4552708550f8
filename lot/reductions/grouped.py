"""The rows of an entropic plan whose mass stays within groups: a product with one group alone."""

import torch
from torch import Tensor

from lot.geometry.repeatable import totals_by
from lot.reductions.conditionals import Conditionals
from lot.reductions.kernel import Kernel, Side


class GroupedConditionals:
    """p(j | x, group). A point that comes with no group has each by its share of the target.

    Args:
        kernel: The plan's rule within a group.
        target: The points, their weights and their potential.
        groups: The number of each one's group, (m,).
        origin: A typical source point.
    """

    def __init__(self, kernel: Kernel, target: Side, groups: Tensor, *, origin: Tensor) -> None:
        groups = groups.to(target.weights.device)
        self.shares = totals_by(groups, target.weights)
        self._columns = _members(groups, len(self.shares))
        self._parts = {
            number: Conditionals(kernel, target.rows(columns), origin=origin)
            for number, columns in enumerate(self._columns)
            if self.shares[number] > 0
        }

    def draw(self, x: Tensor, generator: torch.Generator, groups: Tensor | None = None) -> Tensor:
        """One partner for each of the (p, d) points, from its own one of the (p,) `groups`."""
        if groups is None:
            groups = torch.multinomial(self.shares.cpu(), len(x), True, generator=generator)
        partners = self.shares.new_zeros(len(x), dtype=torch.long)
        for number, rows in enumerate(_members(groups.to(x.device), len(self.shares))):
            if not len(rows):
                continue
            if number not in self._parts:
                raise ValueError("a point's group has no mass in the target, so it has no partners")
            found = self._parts[number].draw(x[rows], generator)
            partners[rows] = self._columns[number][found.columns]
        return partners

    def means(self, x: Tensor, values: Tensor) -> Tensor:
        """Each point's mean of the target's (m, k) values over all groups, (p, k)."""
        means = self.shares.new_zeros(len(x), values.shape[1])
        for number, part in self._parts.items():
            means += self.shares[number] * part.means(x, values[self._columns[number]])
        return means


def _members(groups: Tensor, count: int) -> tuple[Tensor, ...]:
    """For each of `count` groups, the places in (n,) `groups` that hold its number."""
    return groups.argsort(stable=True).split(torch.bincount(groups, minlength=count).tolist())
