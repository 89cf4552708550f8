"""Batches of mu x nu."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from lot.geometry.measures import Batch, Measure, PointCloud
from lot.geometry.randomness import stream


class PairBatch(NamedTuple):
    """Independent draws from the two measures; a step uses all their pairs."""

    source: Batch
    target: Batch | None


class PairSampler:
    """Yields batches that depend on (seed, stage, rank, step, side) alone.

    So ranks differ, and a resumed run sees the batches that an unbroken one would. A cloud no
    larger than a batch comes whole, with its weights.
    """

    def __init__(
        self,
        source: Measure,
        target: Measure | None,
        sizes: tuple[int, int],
        seed: int = 0,
        stage: str = "",
        rank: int = 0,
        ranks: int = 1,
    ) -> None:
        self.source, self.target, self.sizes = source, target, sizes
        self._keys, self._place = (seed, stage, rank), (rank, ranks)

    def __call__(self, step: int) -> PairBatch:
        source = self._draw(self.source, self.sizes[0], step, "source")
        target = (
            None if self.target is None else self._draw(self.target, self.sizes[1], step, "target")
        )
        return PairBatch(source, target)

    def _draw(self, measure: Measure, size: int, step: int, side: str) -> Batch:
        if isinstance(measure, PointCloud) and len(measure) <= size:
            return measure.whole()
        return measure.draw_for_rank(size, stream(*self._keys, step, side), *self._place)


class Epoch:
    """What Lightning iterates over: `length` calls of `next_batch`."""

    def __init__(self, next_batch: Callable[[], PairBatch], length: int) -> None:
        self.next_batch, self.length = next_batch, length

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[PairBatch]:
        for _ in range(self.length):
            yield self.next_batch()
