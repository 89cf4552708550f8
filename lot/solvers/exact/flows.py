"""Plans in whole units of mass, which add up exactly."""

from typing import NamedTuple

import numpy as np

from lot.geometry.measures import PointCloud

_UNITS = 1 << 52  # Of a weighted cloud. Float64 holds every sum of them.


def whole_masses(source: PointCloud, target: PointCloud) -> tuple[np.ndarray, np.ndarray]:
    """Both clouds' weights as positive integers with one total. Equal weights stay equal."""
    n, m = len(source), len(target)
    if source.uniform and target.uniform:
        return np.full(n, m), np.full(m, n)
    sides = []
    for cloud in (source, target):
        masses = np.rint(cloud.weights.numpy(force=True) * _UNITS).astype(np.int64).clip(1)
        masses[masses.argmax()] += _UNITS - masses.sum()
        sides.append(masses)
    return sides[0], sides[1]


def staircase(a: np.ndarray, b: np.ndarray) -> "Flows":
    """The n + m - 1 steps, some without mass, that match the masses a and b in their order."""
    ends = np.concatenate([a.cumsum()[:-1], b.cumsum()[:-1]])
    order = ends.argsort(kind="stable")
    rows = np.concatenate([[0], (order < len(a) - 1).cumsum()])
    masses = np.diff(ends[order], prepend=0, append=a.sum())
    return Flows(rows, np.arange(len(rows)) - rows, masses)


def totals(places: np.ndarray, masses: np.ndarray, count: int) -> np.ndarray:
    return np.bincount(places, masses, count).astype(np.int64)


class Flows(NamedTuple):
    """The entries of a plan."""

    rows: np.ndarray
    columns: np.ndarray
    masses: np.ndarray

    @property
    def transposed(self) -> "Flows":
        return Flows(self.columns, self.rows, self.masses)

    def where(self, kept: np.ndarray) -> "Flows":
        return Flows(*(one[kept] for one in self))

    def completed(self, a: np.ndarray, b: np.ndarray) -> "Flows":
        """With what is still missing of those marginals, matched in order."""
        rest = staircase(
            (a - totals(self.rows, self.masses, len(a))).clip(0),
            (b - totals(self.columns, self.masses, len(b))).clip(0),
        )
        return Flows(*map(np.concatenate, zip(self, rest.where(rest.masses > 0), strict=True)))

    def with_rows_split(self, owners: np.ndarray, masses: np.ndarray) -> "Flows":
        """The plan of finer rows, each of which has these `masses` and is part of an owner."""
        members, flows = owners.argsort(kind="stable"), self.where(self.rows.argsort(kind="stable"))
        # Members and entries are laid along one line, on which each owner has its own stretch.
        member_ends = masses[members].cumsum()
        owner_ends = np.concatenate([[0], np.bincount(owners, masses).cumsum()]).astype(np.int64)
        starts = flows.masses.cumsum() - flows.masses
        starts += owner_ends[flows.rows] - starts[flows.rows.searchsorted(flows.rows)]
        ends = np.minimum(starts + flows.masses, owner_ends[flows.rows + 1])
        first = member_ends.searchsorted(starts, "right")
        counts = (member_ends.searchsorted(ends) - first + 1) * (ends > starts)
        entry = np.repeat(np.arange(len(counts)), counts)
        place = first[entry] + np.arange(len(entry)) - (counts.cumsum() - counts)[entry]
        lows = np.maximum(starts[entry], member_ends[place] - masses[members[place]])
        highs = np.minimum(ends[entry], member_ends[place])
        return Flows(members[place], flows.columns[entry], highs - lows)
