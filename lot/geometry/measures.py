"""Probability measures: anything that can be sampled, and point clouds that can be indexed too."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lot.geometry import arrays
from lot.geometry.arrays import ArrayKind, ArrayLike, as_tensor, checksum, require_finite
from lot.geometry.classes import stored_labels
from lot.geometry.devices import sent, shared_device
from lot.geometry.names import Names, matched, row_names
from lot.geometry.outliers import far_rows
from lot.geometry.randomness import stream

_REFERENCE_POINTS = 1 << 17  # This many draws of a continuous measure are well within 1% of it.
_REFERENCE_NUMBERS, _FEWEST_DRAWS = 1 << 23, 4096  # Fewer in high dimension, to bound memory.
_DRAWN_AT_ONCE = 8192  # A user's sampler may need much memory for each sample.
_FEW_WEIGHTS = 4096  # More equal weights share one number, which is slower to compute with.
_BLOCK_NUMBERS, _FEWEST_ROWS = 1 << 18, 256  # A block in float64 stays in cache.


class Batch(NamedTuple):
    """Points (p, d), their weights (p,), which sum to 1, and their rows (p,) in a point cloud."""

    points: Tensor
    weights: Tensor
    indices: Tensor | None = None


def block_rows(dim: int) -> int:
    return max(_FEWEST_ROWS, _BLOCK_NUMBERS // dim)


def equal_weights(count: int, device: torch.device) -> Tensor:
    if count <= _FEW_WEIGHTS:
        return torch.full((count,), 1 / count, dtype=torch.float64, device=device)
    return torch.full((1,), 1 / count, dtype=torch.float64, device=device).expand(count)


class Measure(ABC):
    """A distribution of samples of `shape`. A subclass sets `shape` and writes `sample`.

    Example:
        >>> class Square(Measure):
        ...     shape = (2,)
        ...     def sample(self, count, generator=None):
        ...         return torch.rand(count, 2, generator=generator)
        >>> Square().draw(5).points.shape
        torch.Size([5, 2])
    """

    shape: tuple[int, ...]
    device = torch.device("cpu")
    columns: tuple[str, ...] | None = None  #: The names of a DataFrame that it was made from.

    @abstractmethod
    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        """Draw `count` independent points, flattened to (count, dim), with a CPU generator."""

    @property
    def dim(self) -> int:
        return math.prod(self.shape)

    def draw(self, count: int, generator: torch.Generator | None = None) -> Batch:
        points = sent(self.sample(count, generator), self.device)
        return Batch(points, equal_weights(count, self.device))

    def draw_for_rank(self, count: int, generator: torch.Generator, rank: int, ranks: int) -> Batch:
        """A training batch. The generator differs by rank, which is enough unless it is ignored."""
        return self.draw(count, generator)

    def cloud(self, *keys: int | str, count: int | None = None) -> "PointCloud":
        """The support if there is one; otherwise a large draw, the same for the same `keys`."""
        count = count or max(_FEWEST_DRAWS, min(_REFERENCE_POINTS, _REFERENCE_NUMBERS // self.dim))
        points = self._large_sample(count, stream("cloud", *keys)).to(self.device)
        return PointCloud(points.reshape(count, *self.shape), name="a draw of the measure")

    def _large_sample(self, count: int, generator: torch.Generator) -> Tensor:
        sizes = [min(_DRAWN_AT_ONCE, count - start) for start in range(0, count, _DRAWN_AT_ONCE)]
        return torch.cat([self.sample(size, generator) for size in sizes])

    def moments(self) -> tuple[Tensor, Tensor]:
        """Mean (d,) and covariance (d, d), in float64."""
        return self.reference.moments()

    @cached_property
    def reference(self) -> "PointCloud":
        """A fixed cloud that stands for the measure in sums over all of it."""
        return self.cloud("reference")

    @property
    def core(self) -> "Measure":
        """The measure without its far rows. A continuous one has no rows to leave out."""
        return self

    def identity(self) -> str:
        """Differs for other data, as far as can be told, so that a resume can refuse them."""
        return f"samples of shape {self.shape}"

    def to(self, device: torch.device) -> "Measure":
        """A view of the measure whose draws land on `device`."""
        if device == self.device:
            return self
        moved = copy.copy(self)
        moved.device = device
        moved.__dict__.pop("reference", None)
        return moved


class PointCloud(Measure):
    """The discrete measure sum_i w_i delta(x_i).

    If the points have a pandas index, weights and labels that have one are matched to it.

    Args:
        points: (n, ...) samples. A vector is n samples of one number.
        weights: (n,) non-negative masses, in any unit. Equal by default.
        labels: (n,) classes.
        name: What error messages call these points.

    Example:
        >>> PointCloud([[0.0], [4.0]], weights=[1, 3]).mean.tolist()
        [3.0]
    """

    row_names: Names = None  #: The index of the table that it was made from.

    @torch.inference_mode(False)  # An inference tensor could not be trained on.
    def __init__(
        self,
        points: ArrayLike,
        weights: ArrayLike = None,
        labels: ArrayLike = None,
        *,
        name: str = "the point cloud",
    ) -> None:
        values = as_tensor(points, name)
        if values.ndim == 0 or values.numel() == 0:
            raise ValueError(f"{name} is empty: its shape is {tuple(values.shape)}")
        self.shape = tuple(values.shape[1:])
        self.points, self.columns = values.reshape(len(values), -1), arrays.column_names(points)
        fixed = arrays.is_mapped_file(points) and not points.flags.writeable
        if not (fixed and self.points.is_contiguous()):
            # The caller may change its array later.
            self.points = self.points.clone(memory_format=torch.contiguous_format)
        self.device, self.row_names = values.device, row_names(points)
        self.kind = ArrayKind.of(points, values)
        require_finite(self.points, name)
        weights = matched(weights, self.row_names, what="the weights", owner=name)
        labels = matched(labels, self.row_names, what="the labels", owner=name)
        self.uniform = weights is None
        self.weights = equal_weights(len(values), self.device)
        if weights is not None:
            self.weights = normalized(weights, len(values), name).to(self.device)
        self.labels = None if labels is None else stored_labels(labels, len(values), name)

    @classmethod
    def sharing(cls, points: Tensor, weights: Tensor) -> "PointCloud":
        """A cloud on (n, d) points and normalized weights that lot owns and has checked."""
        cloud = cls.__new__(cls)
        cloud.points, cloud.weights, cloud.uniform, cloud.labels = points, weights, False, None
        cloud.shape, cloud.device = tuple(points.shape[1:]), points.device
        cloud.kind = ArrayKind(dtype=points.dtype, device=points.device)
        return cloud

    def with_points(self, points: Tensor) -> "PointCloud":
        """The same rows at other (n, ...) points."""
        cloud = PointCloud.sharing(points.reshape(len(points), -1).contiguous(), self.weights)
        cloud.shape, cloud.uniform, cloud.labels = (
            tuple(points.shape[1:]),
            self.uniform,
            self.labels,
        )
        cloud.kind, cloud.columns, cloud.row_names = self.kind, self.columns, self.row_names
        return cloud

    def __len__(self) -> int:
        return self.points.shape[0]

    @cached_property
    def _cumulative_weights(self) -> Tensor:
        totals = self.weights.cpu().cumsum(0)
        return totals / totals[-1]

    def rows_at(self, quantiles: Tensor) -> Tensor:
        """The rows at `quantiles` in [0, 1) of the cumulative weight."""
        if self.uniform:
            rows = (quantiles * len(self)).long()
        else:
            rows = torch.searchsorted(self._cumulative_weights, quantiles, right=True)
        return sent(rows, self.device)

    def draw(self, count: int, generator: torch.Generator | None = None) -> Batch:
        return self.batch_at(torch.rand(count, dtype=torch.float64, generator=generator))

    def batch_at(self, quantiles: Tensor) -> Batch:
        rows = self.rows_at(quantiles)
        return Batch(self.points.index_select(0, rows), equal_weights(len(rows), self.device), rows)

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        return self.draw(count, generator).points

    def whole(self) -> Batch:
        return Batch(self.points, self.weights, torch.arange(len(self), device=self.device))

    def cloud(self, *keys: int | str, count: int | None = None) -> "PointCloud":
        return self

    @property
    def reference(self) -> "PointCloud":  # type: ignore[override]
        return self

    def subset(self, rows: Tensor) -> "PointCloud":
        """The measure conditioned on `rows`."""
        points = self.points[rows].reshape(-1, *self.shape)
        labels = None if self.labels is None else self.labels[rows.cpu().numpy()]
        cloud = PointCloud(points, None if self.uniform else self.weights[rows], labels)
        cloud.columns = self.columns
        return cloud

    def part(self, rows: Tensor) -> "PointCloud":
        """A `subset` that answers as this cloud does, and keeps the names of its rows."""
        cloud, names = self.subset(rows), self.row_names
        cloud.kind, cloud.row_names = self.kind, names and tuple(names[i] for i in rows.tolist())
        return cloud

    def reweighted(self, weights: Tensor) -> "PointCloud":
        cloud = self.with_points(self.points.reshape(-1, *self.shape))
        cloud.weights = normalized(weights, len(self), "the cloud").to(self.device)
        cloud.uniform = False
        return cloud

    @cached_property
    def far_rows(self) -> Tensor:
        """The few rows that lie far from all the others."""
        return far_rows(
            self.points, self.weights, self.squared_radii, self.mean, self.variance
        ).cpu()

    @property
    def core_rows(self) -> Tensor:
        return torch.ones(len(self), dtype=torch.bool).index_fill_(0, self.far_rows, False)

    @property
    def core(self) -> "PointCloud":
        return self._core if len(self.far_rows) else self

    @cached_property
    def _core(self) -> "PointCloud":
        core = self.subset(self.core_rows)
        core.far_rows = self.far_rows[:0]
        return core

    @property
    def block_size(self) -> int:
        return block_rows(self.dim)

    def blocks(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Points in float64 and their weights, a cache-sized block at a time."""
        if len(self) <= (size := self.block_size):
            yield self.points.double(), self.weights
            return
        for start in range(0, len(self), size):
            yield self.points[start : start + size].double(), self.weights[start : start + size]

    @cached_property
    def mean(self) -> Tensor:
        parts = [weights.contiguous() @ points for points, weights in self.blocks()]
        return sum(parts[1:], parts[0])

    @cached_property
    def squared_radii(self) -> Tensor:
        """Each point's squared distance from the mean, (n,)."""
        norms = [torch.linalg.vector_norm(points - self.mean, dim=1) for points, _ in self.blocks()]
        return (torch.cat(norms) if norms[1:] else norms[0]).square_()

    @cached_property
    def variance(self) -> float:
        """The trace of the covariance."""
        return float(self.weights.contiguous() @ self.squared_radii)

    @property
    def deviations(self) -> Tensor:
        """Each column's standard deviation, (d,)."""
        parts = [weights.contiguous() @ (x - self.mean).square() for x, weights in self.blocks()]
        return sum(parts[1:], parts[0]).sqrt()

    @property
    def ends(self) -> Tensor:
        """Each column's least and greatest value among the rows with mass, (2, d)."""
        found: list[Tensor] = []
        for points, weights in self.blocks():
            if len(points := points[weights > 0]):
                found += points.aminmax(dim=0)
        return torch.stack(torch.stack(found).aminmax(dim=0))

    def moments(self) -> tuple[Tensor, Tensor]:
        covariance = self.mean.new_zeros(self.dim, self.dim)
        for points, weights in self.blocks():
            centred = points - self.mean
            covariance.addmm_(centred.T * weights, centred)
        return self.mean, covariance

    def identity(self) -> str:
        total = checksum(self.weights.cpu().numpy(), checksum(self.points.cpu().numpy()))
        return f"{len(self)} x {self.dim} points with checksum {total:08x}"

    def to(self, device: torch.device) -> "PointCloud":
        moved: Any = super().to(device)
        if moved is not self:
            moved.points, moved.weights = self.points.to(device), self.weights.to(device)
            for cached in ("mean", "squared_radii", "_core"):
                moved.__dict__.pop(cached, None)
        return moved


def on_one_device(source: Measure, target: Measure) -> tuple[Measure, Measure]:
    """Both measures on the first GPU that either is on."""
    device = shared_device(source.device, target.device)
    return source.to(device), target.to(device)


def normalized(weights: ArrayLike, count: int, name: str) -> Tensor:
    masses = as_tensor(weights, f"the weights of {name}").double()
    if masses.shape != (count,):
        shape = tuple(masses.shape)
        raise ValueError(f"{name} has {count} points, but its weights have shape {shape}")
    require_finite(masses[:, None], f"the weight vector of {name}")
    if masses.min() < 0:
        row = int(masses.argmin())
        raise ValueError(f"{name} has the negative weight {masses[row]:g} at row {row}")
    if masses.max() == 0:
        raise ValueError(f"the weights of {name} are all zero")
    masses = masses / masses.max()
    return masses / masses.sum()
