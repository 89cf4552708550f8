"""Scores a map against the true one."""

from lot.callbacks.base import MapCallback
from lot.datamodules.pairs import PairDataModule
from lot.geometry.randomness import stream
from lot.metrics.map_error import L2UVP, DisplacementCosine
from lot.results.transport import Transport

_BATCHES, _BATCH_POINTS = 8, 4096  # Enough for the score's second digit.


class MapError(MapCallback):
    """100 E|f - T|^2 / Var T and the displacement cosine, if the DataModule has a `true_map` T.

    It only logs: no stage reads these figures.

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
            mapped, true = transport(points), data.true_map(points)
            uvp.update(mapped, true)
            cosine.update(points, mapped, true)
        return {"l2_uvp": float(uvp.compute()), "displacement_cosine": float(cosine.compute())}
