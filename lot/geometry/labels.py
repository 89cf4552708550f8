"""The label-aware problem: disagreement between classes joins the cost."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lot.geometry.classes import unlabelled
from lot.geometry.costs import Cost, SquaredEuclidean
from lot.geometry.measures import PointCloud
from lot.geometry.problem import Problem

MAX_CLASSES = 256  # Each class adds a column to every point.
_MOST_REWEIGHTING = 20  # No class vanishes: its points still need a place to go.
_PAIRS_AT_ONCE = 1 << 22  # Bounds the memory of the search for a nearest labelled row.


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


def labelled_cost(cost: Cost, dim: int) -> Cost:
    return cost if type(cost) is SquaredEuclidean else LabelledCost(cost, dim)


def source_classes(problem: Problem, count: int | None = None) -> Tensor:
    """The source's labels, one-hot, (n, classes). A row without one takes its nearest row's.

    A checkpoint may `count` the missing labels as a class, which they then stay.
    """
    source = problem.source
    if not (problem.discrete and isinstance(source, PointCloud) and source.labels is not None):
        raise ValueError("label-aware transport needs two point clouds, and the source's labels")
    labels = source.labels
    if count is None or count != len(np.unique(labels)):
        labels = _filled(source.points, labels)
    classes, codes = np.unique(labels, return_inverse=True)
    if len(classes) > MAX_CLASSES:
        raise ValueError(f"the source has {len(classes)} classes, over the limit of {MAX_CLASSES}")
    return torch.eye(len(classes), dtype=torch.float32)[codes].to(source.device)


def _filled(points: Tensor, labels: np.ndarray) -> np.ndarray:
    absent = unlabelled(labels)
    if absent.all():
        raise ValueError("label-aware transport needs the source's labels, but all are missing")
    if not absent.any():
        return labels
    rows, known = absent.nonzero()[0], (~absent).nonzero()[0]
    partners, cost, labels = points[known], SquaredEuclidean(), labels.copy()
    for part in np.array_split(rows, math.ceil(len(rows) / max(1, _PAIRS_AT_ONCE // len(known)))):
        labels[part] = labels[
            known[cost.matrix(points[part], partners).argmin(1).numpy(force=True)]
        ]
    return labels


def with_labels(problem: Problem, scores: Tensor, weight: float) -> Problem:
    """The problem in which disagreeing with the target's class `scores` costs `weight` spreads.

    The source's classes are reweighted to the target's estimated shares, since a plan would
    otherwise have to force the surplus of one class onto another.
    """
    source, target = (measure.reference for measure in problem.measures)
    classes, length = source_classes(problem, scores.shape[1]), (weight * problem.spread / 2) ** 0.5
    shares = target.weights.contiguous() @ scores.double()
    weights = rebalanced(source.weights, classes, shares, 1.0)
    rows = source.with_points(widened(source.points, classes, length)).reweighted(weights)
    columns = target.with_points(widened(target.points, scores, length))
    kernel = replace(problem.kernel, cost=labelled_cost(problem.kernel.cost, source.dim))
    labelled = replace(problem, label_columns=classes.shape[1], sample_shape=source.shape)
    return replace(labelled, source=rows, target=columns, kernel=kernel)


def widened(points: Tensor, scores: Tensor, length: float) -> Tensor:
    return torch.cat([points, length * scores.to(points)], 1)


def rebalanced(weights: Tensor, classes: Tensor, shares: Tensor, trust: float) -> Tensor:
    own = weights.contiguous() @ classes.double()
    factors = (shares / own.clamp_min(1e-300)).clamp(1 / _MOST_REWEIGHTING, _MOST_REWEIGHTING)
    weights = weights * (classes.double() @ factors**trust)
    return weights / weights.sum()
