"""Scores of a run. They only log: no stage reads them."""

import math

import numpy as np
import torch
from torch import Tensor

from lot.callbacks.base import MapCallback
from lot.datamodules.pairs import PairDataModule
from lot.geometry.classes import unlabelled
from lot.geometry.measures import PointCloud
from lot.geometry.randomness import stream
from lot.lightning_bases import Callback
from lot.metrics.accuracy import NearestNeighbourAccuracy, nearest_labels, neighbour_agreement
from lot.metrics.map_error import L2UVP, DisplacementCosine
from lot.reductions.tiles import nearest_neighbours
from lot.results.transport import Transport

_BATCHES, _BATCH_POINTS = 8, 4096  # Enough for the score's second digit.
_MOST_ASKED, _NEIGHBOURS = 10_000, 10  # The agreement is then steady to a few tenths.


class KNNAccuracy(MapCallback):
    """The target's 1-NN accuracy on the mapped source, beside that on the source as it is.

    It does nothing unless both sides have (n,) labels, and leaves out rows whose label is missing.

    Args:
        looks: How many times it is measured, from before the first step to the end.
        interim_work: Before the end, it is measured on as many of the target's rows as take this
            many multiply-adds, which is a fifth of a second. They are the same rows each time.
        min_queries: But on this many rows at the least.

    Example:
        >>> import lot
        >>> x, y = (PointCloud(side, labels=["a", "b"]) for side in ([0, 1], [2, 3]))
        >>> KNNAccuracy().summarize(lot.fit(x, y, max_steps=0), PairDataModule(x, y))
        {'knn_accuracy': 100.0, 'knn_accuracy_source_only': 50.0}
    """

    def __init__(
        self, looks: int = 6, *, interim_work: float = 2**34, min_queries: int = 1000
    ) -> None:
        super().__init__(looks)
        self.interim_work, self.min_queries = interim_work, min_queries
        self._source_only: tuple[PairDataModule, float] | None = None

    def summarize(self, transport: Transport, data: PairDataModule) -> dict[str, float]:
        return self._figures(transport, data, most_work=math.inf)

    def interim_figures(self, transport: Transport, data: PairDataModule) -> dict[str, float]:
        return self._figures(transport, data, most_work=self.interim_work)

    def _figures(
        self, transport: Transport, data: PairDataModule, *, most_work: float
    ) -> dict[str, float]:
        source, target = data.measures
        if not (isinstance(source, PointCloud) and isinstance(target, PointCloud)):
            return {}
        if not (_labelled(source).any() and _labelled(target).any()):
            return {}
        before, after = data.layouts
        original = before.decode(source.points)
        mapped = after.encode(transport(original, warn=False).flatten(1))
        queries = max(self.min_queries, most_work / mapped.numel())
        figures = {"knn_accuracy": _accuracy(mapped, source, target, most_queries=queries)}
        if source.dim != target.dim:
            return figures
        if self._source_only is None or self._source_only[0] is not data:
            self._source_only = (data, _accuracy(after.encode(original), source, target))
        return figures | {"knn_accuracy_source_only": self._source_only[1]}


class LabelAgreement(MapCallback):
    """How well neighbouring target rows agree on the class of their nearest mapped source row.

    It needs only the source's labels, so it can choose between runs where `KNNAccuracy` cannot be
    known. The figure is Cohen's kappa in percent, beside that on the source as it is. It sees a map
    that mixes classes, but not one that swaps whole classes. Use it only where the classes lie
    apart: if they overlap, a right map can score below a wrong one.

    Example:
        >>> import lot, torch
        >>> classes = torch.arange(40) // 20
        >>> x = PointCloud(classes + torch.arange(40) / 99, labels=classes)
        >>> data = PairDataModule(x, x.points + 5)
        >>> LabelAgreement().summarize(lot.fit(*data.measures, max_steps=0), data)
        {'label_agreement': 100.0, 'label_agreement_source_only': 0.0}
    """

    def __init__(self, looks: int = 1) -> None:
        super().__init__(looks)

    def summarize(self, transport: Transport, data: PairDataModule) -> dict[str, float]:
        source, target = data.measures
        if not (isinstance(source, PointCloud) and isinstance(target, PointCloud)):
            return {}
        held, rows = _labelled(source).nonzero()[0], target.weights.nonzero()[:, 0].cpu()
        if source.labels is None or not len(held) or len(rows) <= _NEIGHBOURS:
            return {}
        rows = rows[torch.randperm(len(rows), generator=stream("agreement"))[:_MOST_ASKED]]
        asked, (before, after) = target.points[rows], data.layouts
        near = nearest_neighbours(asked, asked, _NEIGHBOURS + 1)[:, 1:].numpy(force=True)
        original, labels = before.decode(source.points[held]), source.labels[held]
        placings = {"label_agreement": transport(original, warn=False).flatten(1)}
        if source.dim == target.dim:
            placings["label_agreement_source_only"] = original
        return {
            name: neighbour_agreement(nearest_labels(asked, after.encode(placed), labels), near)
            for name, placed in placings.items()
        }


def _labelled(cloud: PointCloud) -> np.ndarray:
    """Which rows have both a label and mass."""
    held = (cloud.weights > 0).numpy(force=True)
    return held & (False if cloud.labels is None else ~unlabelled(cloud.labels))


def _accuracy(
    placed: Tensor, source: PointCloud, target: PointCloud, *, most_queries: float = math.inf
) -> float:
    assert source.labels is not None and target.labels is not None
    held, asked = (_labelled(cloud).nonzero()[0] for cloud in (source, target))
    if len(asked) > most_queries:
        order = torch.randperm(len(asked), generator=stream("queries")).numpy()
        asked = asked[order[: int(most_queries)]]
    # The search is split across ranks, and each gets the whole answer.
    metric = NearestNeighbourAccuracy(sync_on_compute=False)
    queries = (target.points[asked], target.labels[asked], target.weights[asked])
    metric.update(placed[held], source.labels[held], *queries)
    return float(metric.compute())


class MapError(MapCallback):
    """100 E|f - T|^2 / Var T and the displacement cosine, if the DataModule has a `true_map` T.

    Example:
        >>> import lot
        >>> data = PairDataModule([0, 1], [2, 3])
        >>> data.true_map = lambda x: x + 2  # (n, d) -> (n, d)
        >>> MapError().summarize(lot.fit(*data.measures, max_steps=0), data)["l2_uvp"] < 1
        True
    """

    def summarize(self, transport: Transport, data: PairDataModule) -> dict[str, float]:
        if data.true_map is None:
            return {}
        uvp, cosine = L2UVP(sync_on_compute=False), DisplacementCosine(sync_on_compute=False)
        for batch in range(_BATCHES):
            points = data.measures[0].sample(_BATCH_POINTS, stream("map error", batch)).cpu()
            mapped, true = transport(points, warn=False), data.true_map(points)
            uvp.update(mapped, true)
            cosine.update(points, mapped, true)
        return {"l2_uvp": float(uvp.compute()), "displacement_cosine": float(cosine.compute())}


class DualObjective(Callback):
    """Not needed: `DualOTModule` logs E[u + v + F], the cost and the marginal error by itself.

    Example:
        >>> isinstance(DualObjective(), Callback)
        True
    """
