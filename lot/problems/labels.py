"""Labels in a problem: disagreement between two rows' classes joins their cost."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lot.geometry.classes import without_class
from lot.geometry.costs import Cost, SquaredEuclidean
from lot.geometry.measures import Measure, PointCloud
from lot.geometry.names import listed
from lot.reductions.kernel import Kernel
from lot.reductions.tiles import nearest_neighbours

MAX_CLASSES = 256  # Each class adds a column to every point in a pass.


class LabelledCost(Cost):
    """A cost on the first `dim` columns, plus the squared distance on the others."""

    def __init__(self, cost: Cost, dim: int) -> None:
        self.cost, self.dim = cost, dim

    def paired(self, x: Tensor, y: Tensor) -> Tensor:
        labels = SquaredEuclidean().paired(x[..., self.dim :], y[..., self.dim :])
        return self.cost.paired(x[..., : self.dim], y[..., : self.dim]) + labels

    def matrix(self, x: Tensor, y: Tensor) -> Tensor:
        labels = SquaredEuclidean().matrix(x[:, self.dim :], y[:, self.dim :])
        return self.cost.matrix(x[:, : self.dim], y[:, : self.dim]) + labels


@dataclass(frozen=True)
class ClassScores:
    """Each row's scores for k classes. A pair costs `price` times their squared distance more.

    Attributes:
        source: (n, k).
        target: (m, k).
        price: In the cost's units.
        source_probabilities, target_probabilities: For a side whose classes were estimated, how
            likely each is. The scores are surer than that, so that the plan keeps to them.
    """

    source: Tensor
    target: Tensor
    price: float
    source_probabilities: Tensor | None = None
    target_probabilities: Tensor | None = None

    def embed(
        self, source: PointCloud, target: PointCloud, kernel: Kernel
    ) -> tuple[PointCloud, PointCloud, Kernel]:
        # The squared distance of the longer points is the sum already, and has a fused kernel.
        if type(kernel.cost) is not SquaredEuclidean:
            kernel = replace(kernel, cost=LabelledCost(kernel.cost, source.dim))
        length = self.price**0.5
        source = source.with_points(with_scores(source.points, self.source, length))
        target = target.with_points(with_scores(target.points, self.target, length))
        return source, target, kernel

    def subset(self, rows: Tensor | slice, columns: Tensor | slice) -> "ClassScores":
        first, second = self.source_probabilities, self.target_probabilities
        first, second = (
            None if one is None else one[kept] for one, kept in ((first, rows), (second, columns))
        )
        return ClassScores(self.source[rows], self.target[columns], self.price, first, second)

    def reversed(self) -> "ClassScores":
        probabilities = (self.target_probabilities, self.source_probabilities)
        return ClassScores(self.target, self.source, self.price, *probabilities)


def with_scores(points: Tensor, scores: Tensor, length: float) -> Tensor:
    return torch.cat([points, length * scores.to(points)], 1)


def one_hot_classes(source: Measure | None, count: int | None = None) -> Tensor:
    """The source's labels, (n, classes). A row without one takes its nearest row's.

    A checkpoint may `count` the missing labels as a class, which they then stay.
    """
    if not isinstance(source, PointCloud) or source.labels is None:
        raise ValueError("label-aware transport needs two point clouds, and the source's labels")
    labels = source.labels
    if count is None or count != len(np.unique(labels)):
        labels = _filled(source.points, labels)
    classes, codes = np.unique(labels, return_inverse=True)
    if len(classes) > MAX_CLASSES:
        raise ValueError(f"the source has {len(classes)} classes, over the limit of {MAX_CLASSES}")
    return torch.eye(len(classes), dtype=torch.float32)[codes].to(source.device)


def known_classes(source: PointCloud, target: PointCloud) -> Tensor:
    """The target's labels as scores for the source's classes, (m, classes); 0 where it has none."""
    if source.labels is None or target.labels is None:
        raise ValueError("the target's labels can only be used together with the source's")
    classes = np.unique(source.labels[~without_class(source.labels)])
    found, codes = np.unique(target.labels, return_inverse=True)
    same = np.array([[_same_class(one, other) for other in classes] for one in found])
    if not same.any():
        theirs = listed(found[~without_class(found)].tolist())
        kinds = f"the target's, {theirs}, and the source's, {listed(classes.tolist())}"
        raise ValueError(f"the labels have no class in common: {kinds}")
    return torch.from_numpy(same[codes]).to(target.device, torch.float32)


def _same_class(first: Any, second: Any) -> bool:
    """Numbers are stored as text where some labels are missing."""
    try:
        return float(first) == float(second)
    except ValueError:
        return str(first) == str(second)


def _filled(points: Tensor, labels: np.ndarray) -> np.ndarray:
    absent = without_class(labels)
    if absent.all():
        raise ValueError("label-aware transport needs the source's labels, but all are missing")
    if not absent.any():
        return labels
    rows, known = absent.nonzero()[0], (~absent).nonzero()[0]
    nearest = nearest_neighbours(points[rows], points[known])[:, 0]
    labels = labels.copy()
    labels[rows] = labels[known[nearest.numpy(force=True)]]
    return labels
