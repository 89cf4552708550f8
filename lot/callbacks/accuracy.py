"""Scores a map by how well labels carry over."""

from torch import Tensor

from lot.callbacks.base import MapCallback
from lot.datamodules.pairs import PairDataModule
from lot.geometry.measures import PointCloud
from lot.metrics.accuracy import NearestNeighbourAccuracy
from lot.results.transport import Transport


class KNNAccuracy(MapCallback):
    """The target's 1-NN accuracy on the mapped source, beside that on the source as it is.

    It does nothing unless both sides have labels, and never affects training.

    Example:
        >>> import lot
        >>> x, y = (PointCloud(side, labels=["a", "b"]) for side in ([0, 1], [2, 3]))
        >>> KNNAccuracy().summarize(lot.fit(x, y, max_steps=0), PairDataModule(x, y))
        {'knn_accuracy': 100.0, 'knn_accuracy_source_only': 50.0}
    """

    def __init__(self, looks: int = 1) -> None:
        super().__init__(looks)
        self._source_only: tuple[PairDataModule, float] | None = None

    def summarize(self, transport: Transport, data: PairDataModule) -> dict[str, float]:
        source, target = data.measures
        if not (isinstance(source, PointCloud) and isinstance(target, PointCloud)):
            return {}
        if source.labels is None or target.labels is None:
            return {}
        before, after = data.layouts
        original = before.decode(source.points)
        if self._source_only is None or self._source_only[0] is not data:
            self._source_only = (data, _accuracy(after.encode(original), source, target))
        after_map = _accuracy(after.encode(transport(original)), source, target)
        return {"knn_accuracy": after_map, "knn_accuracy_source_only": self._source_only[1]}


def _accuracy(placed: Tensor, source: PointCloud, target: PointCloud) -> float:
    assert source.labels is not None and target.labels is not None
    held = source.weights > 0
    # The search is split across ranks, and each gets the whole answer.
    metric = NearestNeighbourAccuracy(sync_on_compute=False)
    labels = source.labels[held.cpu().numpy()]
    metric.update(placed[held], labels, target.points, target.labels, target.weights)
    return float(metric.compute())
