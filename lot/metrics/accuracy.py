"""Nearest-neighbour accuracy, the paper's measure of domain adaptation."""

import numpy as np
import torch
from torch import Tensor
from torchmetrics import Metric

from lot.reductions.tiles import nearest_neighbours


def nearest_labels(queries: Tensor, points: Tensor, labels: np.ndarray) -> np.ndarray:
    """The label of each query's nearest point: (k, d), (n, d), (n,) -> (k,)."""
    return labels[nearest_neighbours(queries, points)[:, 0].cpu().numpy()]


class NearestNeighbourAccuracy(Metric):
    """The percentage of queries, by weight, whose nearest labelled point has their label.

    Example:
        >>> metric = NearestNeighbourAccuracy()
        >>> points, labels = torch.tensor([[0.0], [9.0]]), np.array(["a", "b"])
        >>> metric.update(points, labels, torch.tensor([[1.0], [2.0]]), np.array(["a", "b"]))
        >>> float(metric.compute())
        50.0
    """

    full_state_update = False
    higher_is_better = True
    correct: Tensor
    total: Tensor

    def __init__(self, **options: bool) -> None:
        super().__init__(**options)
        self.add_state("correct", torch.zeros((), dtype=torch.float64), "sum")
        self.add_state("total", torch.zeros((), dtype=torch.float64), "sum")

    def update(
        self,
        points: Tensor,
        labels: np.ndarray,
        queries: Tensor,
        query_labels: np.ndarray,
        query_weights: Tensor | None = None,
    ) -> None:
        hits = torch.from_numpy(nearest_labels(queries, points, labels) == query_labels)
        weights = torch.ones(len(hits)) if query_weights is None else query_weights.cpu()
        self.correct += float(weights[hits].sum())
        self.total += float(weights.sum())

    def compute(self) -> Tensor:
        return 100 * self.correct / self.total


def neighbour_agreement(labels: np.ndarray, neighbours: np.ndarray) -> float:
    """Cohen's kappa, in percent, between the (n,) labels and those of their (n, k) neighbours.

    It is 100 if neighbours always agree, and 0 if they do so only by chance, as with one class.
    """
    _, codes, counts = np.unique(labels.astype(str), return_inverse=True, return_counts=True)
    chance = float(np.square(counts / len(codes)).sum())
    observed = float((codes[neighbours] == codes[:, None]).mean())
    return 100 * (observed - chance) / (1 - chance) if chance < 1 else 0.0
