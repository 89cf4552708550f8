"""Ways to measure how far apart two rows of one table are. They work on the CPU."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from lot.geometry.costs import Cost, Euclidean
from lot.geometry.measures import PointCloud

#: From (k,) row numbers to their (k, landmarks) distances, in float64.
Distances = Callable[[Tensor], Tensor]


class Sample(NamedTuple):
    """Some rows of a table, with weights that sum to 1."""

    rows: Tensor
    weights: Tensor

    @classmethod
    def along(cls, order: Tensor, weights: Tensor, *, count: int, offset: float) -> "Sample":
        """At most `count` rows, at even steps of mass along `order`, from an `offset` in [0, 1)."""
        order = order[weights[order] > 0]
        if len(order) <= count:
            return cls(order, weights[order])
        totals = weights[order].cumsum(0)
        steps = (torch.arange(count, dtype=torch.float64) + offset) * (totals[-1] / count)
        places = torch.searchsorted(totals, steps).clamp_max_(len(order) - 1)
        places, counts = places.unique(return_counts=True)
        return cls(order[places], counts.double() / count)


class Geometry(ABC):
    """The distances between the rows of one table.

    Attributes:
        name: What a recipe calls it.
        note: What a recipe should add, if anything.
        is_centred: Whether each row's mean distance is to be taken out of its distances.
        max_landmarks: The rows to which all others are measured.
    """

    name: str
    note = ""
    is_centred = False
    max_landmarks = 1024

    @abstractmethod
    def remoteness(self) -> Tensor:
        """A number for each row that no rotation or shuffle changes, (n,).

        Samples are taken in its order, so those of two copies of a table hold the same rows.
        """

    @abstractmethod
    def to_landmarks(self, landmarks: Sample) -> Distances: ...


class Metric(Geometry):
    """A cost between the rows' points. It is smooth, so fewer landmarks serve."""

    max_landmarks = 512

    def __init__(self, cloud: PointCloud, cost: Cost, name: str) -> None:
        self.cloud, self.cost, self.name = cloud, cost, name

    def remoteness(self) -> Tensor:
        return self.cloud.squared_radii

    def to_landmarks(self, landmarks: Sample) -> Distances:
        points = self.cloud.points
        marks = points[landmarks.rows].double()
        return lambda rows: self.cost.matrix(points[rows].double(), marks)


class Ranks(Metric):
    """log(r + offset) + log(r' + offset), for the shares r and r' of the mass that lie nearer.

    r is counted from the one row, and r' from the other. Two assays stretch the same cells
    differently, but mostly agree on who is whose neighbour. A noisy row is far from all the others,
    so each row's mean is taken out, both before the ranks are counted and after.

    Args:
        offset: The order of a row's very nearest neighbours is noise, which this levels.
    """

    is_centred = True
    max_landmarks = Geometry.max_landmarks

    def __init__(self, cloud: PointCloud, *, offset: float = 0.06) -> None:
        super().__init__(cloud, Euclidean(), "ranks")
        self.offset = offset

    def to_landmarks(self, landmarks: Sample) -> Distances:
        plain, weights = super().to_landmarks(landmarks), landmarks.weights.float()
        among = plain(landmarks.rows)
        means = among @ landmarks.weights
        unit = float(means.median()) or 1.0

        def centred(distances: Tensor) -> Tensor:
            own = distances @ landmarks.weights
            return distances.sub_(own[:, None]).sub_(means).div_(unit).float()

        def tabulated(distances: Tensor) -> tuple[Tensor, Tensor]:
            """Each row's sorted distances, and the value that goes with each place among them."""
            ordered, order = distances.sort(1)
            nearer = torch.nn.functional.pad(weights[order].cumsum(1), (1, 0))
            return ordered, nearer.add_(self.offset).log_()

        def looked_up(distances: Tensor, ordered: Tensor, values: Tensor) -> Tensor:
            return values.gather(1, torch.searchsorted(ordered, distances.contiguous()))

        from_landmarks = tabulated(centred(among))

        def ranks(rows: Tensor) -> Tensor:
            distances = centred(plain(rows))
            outward = looked_up(distances, *tabulated(distances))
            return outward.add_(looked_up(distances.T, *from_landmarks).T).double()

        return ranks


class Matrix(Geometry):
    """The user's own (n, n) distances.

    Args:
        owner: What error messages call the table.
        max_asymmetry: As a share of the largest distance. Less is taken for rounding.
        block: The rows that are checked at a time.
    """

    name = "matrix"

    def __init__(
        self, distances: Tensor, owner: str, *, max_asymmetry: float = 1e-3, block: int = 256
    ) -> None:
        self.distances, self.what = distances, f"the distance matrix of {owner}"
        if distances.ndim != 2 or distances.shape[0] != distances.shape[1] or not len(distances):
            raise ValueError(f"{self.what} must be square, not {tuple(distances.shape)}")
        strips = [slice(first, first + block) for first in range(0, len(distances), block)]
        for strip in strips:
            self._require_finite(strip)
        limit = max_asymmetry * max(abs(float(end)) for end in distances.aminmax())
        for strip in strips:
            self._require_symmetric(strip, limit)
        self._means = torch.cat([distances[strip].double().mean(1) for strip in strips])
        if distances.diagonal().double().mean() > self._means.mean():
            found = f"{self.what} is largest on its diagonal, so it seems to hold similarities"
            raise ValueError(f"{found}; give their negative")

    def _require_finite(self, strip: slice) -> None:
        if len(faults := (~self.distances[strip].isfinite()).nonzero()):
            row, column = strip.start + int(faults[0, 0]), int(faults[0, 1])
            found = f"{self.distances[row, column]} at row {row}, column {column} (counted from 0)"
            remedy = "give rows that nothing joins a large, finite distance"
            raise ValueError(f"{self.what} holds {found}; {remedy}")

    def _require_symmetric(self, strip: slice, limit: float) -> None:
        gaps = (self.distances[strip] - self.distances[:, strip].T).abs_()
        if len(faults := (gaps > limit).nonzero()):
            row, column = strip.start + int(faults[0, 0]), int(faults[0, 1])
            there, back = self.distances[row, column], self.distances[column, row]
            found = f"from row {row} to row {column} (counted from 0) it has {there:.4g}"
            raise ValueError(
                f"{self.what} is not symmetric: {found}, and back {back:.4g}; "
                "give the mean of it and its transpose"
            )

    def remoteness(self) -> Tensor:
        return self._means

    def to_landmarks(self, landmarks: Sample) -> Distances:
        return lambda rows: self.distances[rows[:, None], landmarks.rows].double()
