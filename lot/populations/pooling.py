"""Aligning many batches: each in turn is matched to all that went before it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lot.geometry.measures import PointCloud
from lot.geometry.randomness import stream
from lot.populations.clusters import distinct_sample
from lot.populations.field import ShiftField
from lot.populations.matching import PopulationMatching
from lot.reductions.precision import full_precision
from lot.reductions.tiles import nearest_distances


class Correction(NamedTuple):
    """One batch's. `matched` and `move` are None for a batch that was not matched to any other.

    Attributes:
        field: What is done to its rows.
        rows: How many it was found from.
        matched, move, doubtful: Its `Evidence`, against the batches before it.
    """

    field: ShiftField
    rows: int
    matched: float | None = None
    move: float | None = None
    doubtful: bool = False


@dataclass(frozen=True, kw_only=True)
class Pooling:
    """The batch that is nearest to the pool goes next, so it finds its types there if any does.

    Attributes:
        matching: Corrects one batch.
        probes: The rows of a batch from which its distance to others is judged.
        near_share: Of those, the nearest are the ones that count, as the rest may be new types.
        pool_points: The pool is a sample of about so many rows.
        min_pool_points: But it has this many of each batch, if the batch has.
    """

    matching: PopulationMatching = PopulationMatching()
    probes: int = 500
    near_share: float = 0.25
    pool_points: int = 20_000
    min_pool_points: int = 500

    def is_too_small(self, cloud: PointCloud) -> bool:
        return len(self._probe(cloud)) < self.matching.min_points

    def _probe(self, cloud: PointCloud) -> Tensor:
        return distinct_sample(cloud.core, self.probes, stream("probe"))

    @full_precision()
    def most_typical(self, clouds: dict[str, PointCloud]) -> str:
        """The batch that has a near row for most of all rows, and so the most of their types."""
        probes = {name: self._probe(cloud) for name, cloud in clouds.items()}

        def distance_to(name: str) -> float:
            # A batch's own rows count too, or else the largest would seem to fit the least.
            own, rest = probes[name].tensor_split([(len(probes[name]) + 1) // 2])
            asked = probes | {name: rest if len(rest) else own}
            gaps = (nearest_distances(points, own).sqrt().mean() for points in asked.values())
            return sum(
                float(gap) * len(one) for gap, one in zip(gaps, clouds.values(), strict=True)
            )

        return min(clouds, key=distance_to)

    def sample_of(self, cloud: PointCloud, *, batches: int) -> Tensor:
        """A batch's part of a pool of so many."""
        count = max(self.min_pool_points, self.pool_points // batches)
        return distinct_sample(cloud.core, count, stream("pool"))

    @torch.no_grad()
    @full_precision()
    def joined(
        self,
        clouds: dict[str, PointCloud],
        pool: Tensor,
        *,
        batches: int,
        seed: int,
        report: Callable[[float], None],
    ) -> tuple[dict[str, Correction], Tensor]:
        """The clouds' corrections in their order, and the pool, which then has so many batches."""
        small = {name: cloud for name, cloud in clouds.items() if self.is_too_small(cloud)}
        probes = {name: self._probe(cloud) for name, cloud in clouds.items() if name not in small}
        gaps = {name: nearest_distances(points, pool) for name, points in probes.items()}
        corrections: dict[str, Correction] = {}
        while gaps:
            report(len(corrections) / len(probes))
            name = min(gaps, key=lambda name: float(gaps[name].quantile(self.near_share)))
            corrections[name] = self._correction(clouds[name], pool, seed)
            added = corrections[name].field(self.sample_of(clouds[name], batches=batches))
            pool = torch.cat([pool, added])
            del gaps[name]
            for other, gap in gaps.items():
                gaps[other] = torch.minimum(gap, nearest_distances(probes[other], added))
        unmoved = ShiftField.identity(pool.shape[1])
        return corrections | {name: Correction(unmoved, len(small[name])) for name in small}, pool

    def _correction(self, cloud: PointCloud, pool: Tensor, seed: int) -> Correction:
        field, _, evidence = self.matching.between(cloud, PointCloud(pool), seed=seed)
        return Correction(field, len(cloud), evidence.matched, evidence.move, evidence.doubtful)
