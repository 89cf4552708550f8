"""Ever smaller stand-ins for a cloud, in which a point carries the mass of those near it."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lot.solvers.exact.flows import Flows, totals


def _distinct(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first of each set of equal rows, and each row's set."""
    if np.diff(np.sort(points[:, -1])).all():
        return np.arange(len(points)), np.arange(len(points))
    rows = np.ascontiguousarray(points).view((np.void, points.itemsize * points.shape[1]))[:, 0]
    return np.unique(rows, return_index=True, return_inverse=True)[1:]


class Atoms(NamedTuple):
    """Points as the cost takes them, with whole masses.

    Attributes:
        owners: For each row of the cloud, the atom that holds its mass.
        stride: They are one in so many of the finest atoms.
    """

    points: Tensor
    masses: np.ndarray
    owners: np.ndarray
    stride: int = 1

    @classmethod
    def of(cls, points: Tensor, masses: np.ndarray, *, places: Tensor | None) -> "Atoms":
        """Equal rows become one, or all would list the same few partners.

        The atoms are ordered so that neighbours in the list lie near each other among the `places`.
        """
        from scipy.spatial import cKDTree

        firsts, owners = _distinct(points.numpy(force=True))
        if places is not None:
            order = cKDTree(
                places.numpy(force=True)[firsts], leafsize=2, compact_nodes=False
            ).indices
            firsts, owners = firsts[order], order.argsort()[owners]
        kept = points.index_select(0, torch.from_numpy(firsts).to(points.device)).double()
        return cls(kept, totals(owners, masses, len(firsts)), owners)

    def coarser(self, stride: int) -> "Atoms":
        """One of every `stride` neighbours stands for them all."""
        masses = np.add.reduceat(self.masses, np.arange(0, len(self.masses), stride))
        return Atoms(self.points[::stride], masses, self.owners // stride, self.stride * stride)


class Level(NamedTuple):
    """Both sides' atoms."""

    source: Atoms
    target: Atoms

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.source.masses), len(self.target.masses)

    def ladder(self, *, stride: int, fewest: int) -> list["Level"]:
        """From a level with at most `fewest` atoms a side up to this one."""
        if max(self.shape) <= fewest:
            return [self]
        least = max(fewest, max(self.shape) // stride)  # A much smaller side waits for the other.
        sides = (side.coarser(stride) if len(side.masses) > least else side for side in self)
        return [*Level(*sides).ladder(stride=stride, fewest=fewest), self]

    def on_rows(self, flows: Flows, a: np.ndarray, b: np.ndarray) -> Flows:
        """A plan between the atoms, as one between the clouds' rows, whose masses are a and b."""
        for side, masses in zip(self, (a, b), strict=True):
            if len(side.masses) == len(masses):
                flows = flows._replace(rows=side.owners.argsort()[flows.rows]).transposed
            else:
                flows = flows.with_rows_split(side.owners, masses).transposed
        return flows
