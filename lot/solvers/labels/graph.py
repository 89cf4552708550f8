"""Class scores on a cloud's neighbour graph."""

import torch
from torch import Tensor

from lot.geometry.measures import PointCloud
from lot.geometry.randomness import stream
from lot.reductions.tiles import nearest_neighbours


class NeighbourGraph:
    """Each point's nearest neighbours, and the points that have it as theirs.

    Smoothing leaves the rows that have `known` scores at those.

    Args:
        neighbours: Of each point. They are enough to connect a class.
        max_share: Of a small cloud's points, so that few neighbours leave the class.
    """

    def __init__(
        self,
        points: Tensor,
        known: Tensor | None = None,
        *,
        neighbours: int = 10,
        max_share: float = 1 / 8,
    ) -> None:
        self.known = None if known is None else known.cpu()
        count = min(neighbours + 1, int(len(points) * max_share))
        self.near = near = nearest_neighbours(points, points, max(1, count)).cpu()
        self.degrees = torch.bincount(near.flatten(), minlength=len(near)) + near.shape[1]

    def cut(self, scores: Tensor, weights: Tensor | None = None) -> float:
        """How often two neighbours differ in class, against how often any two points do.

        So giving nearly all points one class is no way to a small cut.
        """
        scores = scores.cpu().double()
        nearby = torch.nn.functional.embedding_bag(self.near, scores, mode="mean")
        weights = torch.ones(len(scores)).double() if weights is None else weights
        weights = weights / weights.sum()
        by_chance = 1 - float((weights @ scores).square().sum())
        return (1 - float(weights @ (scores * nearby).sum(1)) + 1e-9) / (by_chance + 1e-9)

    def smooth(self, values: Tensor, steps: int) -> Tensor:
        # On the CPU, where sums are repeatable, so that every rank gets the same.
        smoothed = values.cpu()
        for _ in range(steps):
            totals = torch.nn.functional.embedding_bag(self.near, smoothed, mode="sum")
            for column in self.near.T:
                totals.index_add_(0, column, smoothed)
            smoothed = pinned(totals / self.degrees[:, None], self.known)
        return smoothed.to(values.device)


def sharpened(scores: Tensor, power: float = 2) -> Tensor:
    scores = scores + 1e-12
    scores = (scores / scores.amax(1, keepdim=True)) ** power
    return scores / scores.sum(1, keepdim=True)


def pinned(scores: Tensor, known: Tensor | None) -> Tensor:
    return scores if known is None else torch.where(known.any(1, keepdim=True), known, scores)


def some_rows(cloud: PointCloud, count: int, *keys: int | str) -> Tensor:
    rows = (cloud.weights > 0).nonzero()[:, 0]
    return rows[torch.randperm(len(rows), generator=stream(*keys))[:count]]


def accuracy(scores: Tensor, classes: Tensor) -> float:
    return float((scores.argmax(1) == classes.argmax(1)).float().mean())
