"""Batches of mu x nu."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lot.geometry.measures import Batch, Measure, PointCloud
from lot.geometry.randomness import stream

BATCH_SIZE = 1024  # A step's pairs then fill one tile.


class PairBatch(NamedTuple):
    """Independent draws from the two measures; a step uses all their pairs."""

    source: Batch
    target: Batch | None


@dataclass
class PairSampler:
    """Yields batches that depend on (seed, stage, rank, step, side) alone.

    So ranks differ, and a resumed run sees the batches that an unbroken one would. A cloud no
    larger than a batch comes whole, with its weights.
    """

    source: Measure
    target: Measure | None
    sizes: tuple[int, int]
    seed: int = 0
    stage: str = ""
    rank: int = 0
    ranks: int = 1

    def __call__(self, step: int | str) -> PairBatch:
        source = self._draw(self.source, self.sizes[0], step, "source")
        if self.target is None:
            return PairBatch(source, None)
        return PairBatch(source, self._draw(self.target, self.sizes[1], step, "target"))

    def _draw(self, measure: Measure, size: int, step: int | str, side: str) -> Batch:
        if isinstance(measure, PointCloud) and len(measure) <= size:
            return measure.whole()
        generator = stream(self.seed, self.stage, self.rank, step, side)
        return measure.draw_for_rank(size, generator, self.rank, self.ranks)


@dataclass
class Epoch:
    """What Lightning iterates over: `length` calls of `next_batch`."""

    next_batch: Callable[[], PairBatch]
    length: int

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[PairBatch]:
        for _ in range(self.length):
            yield self.next_batch()


def distinct_rows(batch: Batch, count: int, generator: torch.Generator) -> Tensor:
    """Up to `count` different rows, drawn by weight; few enough that the weights still count."""
    weights = batch.weights.cpu()
    uneven = weights.max() > weights[weights > 0].min() * (1 + 1e-6)
    effective = float(weights.sum() ** 2 / weights.square().sum())
    count = min(count, round(effective / 2 if uneven else effective))
    keys = torch.rand(len(weights), dtype=torch.float64, generator=generator).log() / weights
    return keys.topk(count).indices.to(batch.points.device)
