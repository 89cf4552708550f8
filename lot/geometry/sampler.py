"""Batches of mu x nu."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lot.geometry.measures import Batch, Measure, PointCloud
from lot.geometry.randomness import derive_seed, stream

BATCH_SIZE = 1024  # A step's pairs then fill one tile.
_GOLDEN_RATIO = (5**0.5 - 1) / 2  # No other number's multiples fill [0, 1) as evenly.


class PairBatch(NamedTuple):
    """Independent draws from the two measures; a step uses all their pairs."""

    source: Batch
    target: Batch | None


class BatchPlace(NamedTuple):
    """A step, and how many batches it has accumulated before this one."""

    step: int
    accumulated: int = 0

    @property
    def key(self) -> int | str:
        return f"{self.step}.{self.accumulated}" if self.accumulated else self.step


@dataclass
class PairSampler:
    """Yields batches that depend on (seed, stage, rank, step, side) alone.

    So ranks differ, and a resumed run sees the batches that an unbroken one would. A cloud no
    larger than a batch comes whole, with its weights.

    With `evenly`, any stretch of steps visits each row of a cloud about as often as its weight
    asks, as shuffled epochs would. That takes much of the batches' noise out of training.
    """

    source: Measure
    target: Measure | None
    sizes: tuple[int, int]
    seed: int = 0
    stage: str = ""
    rank: int = 0
    ranks: int = 1
    evenly: bool = False

    def __call__(self, step: int, accumulated: int = 0) -> PairBatch:
        place = BatchPlace(step, accumulated)
        source = self._draw(self.source, self.sizes[0], place, "source")
        if self.target is None:
            return PairBatch(source, None)
        return PairBatch(source, self._draw(self.target, self.sizes[1], place, "target"))

    def _draw(self, measure: Measure, size: int, place: BatchPlace, side: str) -> Batch:
        if isinstance(measure, PointCloud) and len(measure) <= size:
            return measure.whole()
        if isinstance(measure, PointCloud) and self.evenly:
            return measure.batch_at(self._even_quantiles(size, place, side))
        generator = stream(self.seed, self.stage, self.rank, place.key, side)
        return measure.draw_for_rank(size, generator, self.rank, self.ranks)

    def _even_quantiles(self, size: int, place: BatchPlace, side: str) -> Tensor:
        """The step's part of a golden-ratio sequence, which starts at a random point."""
        seed = derive_seed(self.seed, self.stage, self.rank, place.accumulated, side)
        first = (seed % (1 << 32) / (1 << 32) + place.step * size * _GOLDEN_RATIO) % 1
        return (first + _GOLDEN_RATIO * torch.arange(size, dtype=torch.float64)).frac_()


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
