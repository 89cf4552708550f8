"""Estimating the target's classes from the source's, in memory linear in the points.

Each round carries the labels over by a plan, smooths them on the target's neighbour graph, and
adds their disagreement to the cost. Many features, such as pixels, are reduced to principal
components, in which the source is also rotated towards its partners; a few are left as they are.
"""

import torch
from torch import Tensor

from lot.geometry.costs import SquaredEuclidean
from lot.geometry.labels import rebalanced, source_classes, widened
from lot.geometry.measures import PointCloud
from lot.geometry.problem import Problem
from lot.geometry.randomness import stream
from lot.geometry.regularizers import Entropy
from lot.reductions.kernel import Kernel, Side
from lot.reductions.tiles import nearest_neighbours
from lot.solvers.budget import Deadline
from lot.solvers.sweeps import anneal, unpriced

_NEIGHBOURS, _ONE_IN = 10, 8  # Enough to connect a class, and too few of its points to leave it.
_ROUND_TOL, _ROUND_SWEEPS = 0.01, 100
_AXES = 40  # Components beyond these are mostly noise.
_SOURCE_POINTS, _TARGET_POINTS = 3000, 10_000  # The graph spreads these samples' result to all.
_MOST_GRAPH_POINTS = 100_000  # Finding neighbours takes a pass over all their pairs.
# The rounds, and the most smoothing in each. With many features, classes touch, and long smoothing
# lets two of them swallow a third.
_FEW_FEATURES, _MANY_FEATURES = (16, 64), (32, 8)
_LABELS_KEPT = 0.95  # Smoothing also stops before it erodes the known classes.
_SHARPNESS, _LABEL_COST = 6.0, 12.0  # In epsilons: a wrong class costs twice the cost's deviation.
_TRUST_IN_SHARES = 0.5  # Following the estimated shares fully lets a large class swallow others.


class _Graph:
    """Each point's nearest neighbours, and the points that have it as theirs."""

    def __init__(self, points: Tensor) -> None:
        near = nearest_neighbours(
            points, points, min(_NEIGHBOURS + 1, max(1, len(points) // _ONE_IN))
        )
        self.near = near.cpu()
        self.degrees = torch.bincount(self.near.flatten(), minlength=len(near)) + near.shape[1]

    def smooth(self, values: Tensor, steps: int) -> Tensor:
        # On the CPU, where sums are repeatable, so that every rank gets the same.
        smoothed = values.cpu()
        for _ in range(steps):
            totals = torch.nn.functional.embedding_bag(self.near, smoothed, mode="sum")
            for column in self.near.T:
                totals.index_add_(0, column, smoothed)
            smoothed = totals / self.degrees[:, None]
        return smoothed.to(values.device)


def _some_rows(cloud: PointCloud, count: int, *keys: int | str) -> Tensor:
    rows = (cloud.weights > 0).nonzero()[:, 0]
    return rows[torch.randperm(len(rows), generator=stream(*keys))[:count]]


def _safe_smoothing(points: Tensor, classes: Tensor, most: int) -> int:
    """The most smoothing that leaves the source's own labels nearly as they are."""
    graph, steps = _Graph(points), 1
    smoothed = graph.smooth(classes, 1)
    enough = _LABELS_KEPT * _agreement(smoothed, classes)
    while steps < most:
        smoothed = graph.smooth(smoothed, steps)
        if _agreement(smoothed, classes) < enough:
            break
        steps *= 2
    return steps


def _agreement(scores: Tensor, classes: Tensor) -> float:
    return float((scores.argmax(1) == classes.argmax(1)).float().mean())


def _sphered(points: Tensor) -> tuple[Tensor, Tensor]:
    """Leading principal coordinates, half whitened so that no one axis rules, and their axes."""
    centred = points.double() - points.double().mean(0)
    if points.shape[1] <= _AXES:
        return centred, torch.eye(points.shape[1], dtype=torch.float64, device=points.device)
    _, deviations, axes = torch.linalg.svd(centred[:_SOURCE_POINTS], full_matrices=False)
    deviations, axes = deviations[:_AXES] / (float(deviations[0]) or 1.0), axes[:_AXES].T
    return centred @ axes / deviations.clamp_min(1e-6).sqrt(), axes


@torch.no_grad()
def infer_scores(problem: Problem, seed: int, deadline: Deadline) -> Tensor:
    """The target's class scores, (m, classes), each row summing to 1."""
    source, target = (measure.reference for measure in problem.measures)
    classes = source_classes(problem)
    nodes = _some_rows(target, _MOST_GRAPH_POINTS, seed, "graph")
    graph, sampled = _Graph(target.points[nodes]), nodes[:_TARGET_POINTS]
    rows = _some_rows(source, _TARGET_POINTS, seed, "labels")
    rounds, most = _MANY_FEATURES if source.dim > _AXES else _FEW_FEATURES
    steps = _safe_smoothing(source.points[rows], classes[rows], most)

    rows = rows[:_SOURCE_POINTS]
    x, source_axes = _sphered(source.points[rows])
    y, target_axes = _sphered(target.points[sampled])
    classes, rotation = classes[rows], source_axes.T @ target_axes
    a, b = (weights / weights.sum() for weights in (source.weights[rows], target.weights[sampled]))
    x, y = (points / (float(points.square().sum(1).mean().sqrt()) or 1.0) for points in (x, y))
    deviation = float((x[:512] @ rotation @ y[:512].T).square().mean().sqrt()) or 1.0
    x, y = (points * (_SHARPNESS / (2 * deviation)) ** 0.5 for points in (x, y))

    kernel = Kernel(SquaredEuclidean(), Entropy(), 1.0, 1.0)
    sides = (unpriced(x, a), unpriced(y, b))
    scores, carried = classes.new_zeros(2, len(nodes), classes.shape[1])
    for round_ in range(rounds):
        settled = round_ / (rounds - 1)  # The labels' say grows as they settle.
        length, shares = (settled * _LABEL_COST / 2) ** 0.5, b @ scores[: len(y)].double()
        masses = rebalanced(a, classes, shares, _TRUST_IN_SHARES) if round_ else a
        left = Side(widened(x @ rotation, classes, length), masses, sides[0].potential)
        right = Side(widened(y, scores[: len(y)], length), b, sides[1].potential)
        sides = anneal(kernel, left, right, 1.0, _ROUND_TOL, _ROUND_SWEEPS, deadline)[:2]
        values = widened(x, classes, 1)
        means = kernel.transposed().projection(right.points, sides[0], values, sides[1].potential)
        partners, carried[: len(y)] = means.split([x.shape[1], classes.shape[1]], 1)
        if source.dim > _AXES:
            outer, _, inner = torch.linalg.svd((partners.T * b) @ y, full_matrices=False)
            rotation = outer @ inner
        scores = graph.smooth(carried.clamp_min(0), steps).add_(1e-12)
        scores = (scores / scores.amax(1, keepdim=True)).square()
        scores /= scores.sum(1, keepdim=True)
        if deadline.passed():
            break
    everywhere = scores.new_empty(len(target), scores.shape[1])
    others = torch.ones_like(target.weights, dtype=torch.bool).index_fill_(0, nodes, False)
    if others.any():
        nearest = nearest_neighbours(target.points[others], target.points[sampled])
        everywhere[others] = scores[nearest[:, 0]]
    return everywhere.index_copy_(0, nodes, scores)
