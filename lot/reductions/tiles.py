"""The one loop over all pairs of points. Memory is a tile and a block of each side."""

import math
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor

from lot.geometry.costs import Cost, SquaredEuclidean
from lot.geometry.regularizers import L2, Entropy
from lot.geometry.tile_writers import Fusible, TileWriter
from lot.reductions import meter
from lot.reductions.backends import Fused, fused_for
from lot.reductions.forks import make_forks_safe
from lot.reductions.memory import (
    LARGEST_CPU_TILE_SIDE,
    halving_if_out_of_memory,
    largest_side,
    strip_height,
    tile_side,
)
from lot.reductions.precision import full_precision
from lot.reductions.sums import Sums
from lot.reductions.workers import own_rows, summed

_FLATTEST = 16  # A strip keeps this share of a tile's rows, or its product would be slow.
_BLOCK_POINTS = 1 << 14  # Points are prepared in blocks this large, which bounds their copies.
_THIN_BLOCKS = 2  # Past this, a block's copy would leave the cache.
Block = tuple[slice, slice, TileWriter]  #: Some rows, some columns, and what writes their tiles.
_spare_tiles: dict[torch.dtype, Tensor] = {}
_last_moment: ContextVar[float] = ContextVar("last_moment", default=math.inf)

make_forks_safe()


@contextmanager
def abandoned_at(moment: float) -> Iterator[None]:
    """Inside, the tiles stop coming once `time.monotonic()` is past `moment`."""
    token = _last_moment.set(moment)
    try:
        yield
    finally:
        _last_moment.reset(token)


@dataclass(frozen=True)
class Pairs:
    """The virtual (n, m) matrix u_i + v_j - c(x_i, y_j).

    x is (n, d) and y is (m, d); u (n,) and v (m,) are float64, and v may be minus infinity to
    leave a column out. Tiles are computed in `dtype`. With `block`, each run of so many points
    from the first is prepared on its own.
    """

    cost: Cost
    x: Tensor
    y: Tensor
    u: Tensor
    v: Tensor
    dtype: torch.dtype = torch.float32
    block: int | None = None

    def _blocks(self, scale: float, whole_rows: bool = False, *, room: int = 0) -> Iterator[Block]:
        """This rank's rows against all columns, in pieces whose points are prepared together.

        A fused pass that lists pairs keeps `room` places for each row of a piece.
        """
        mine, count = own_rows(len(self.x)), len(self.y)
        size = max(_BLOCK_POINTS, 4 * tile_side(self.x.device))
        # A block with few points on one side takes more of the other, which spares calls.
        height = size * max(1, min(_THIN_BLOCKS, size // count))
        width = count if whole_rows else size * max(1, min(_THIN_BLOCKS, size // (len(mine) or 1)))
        if self.block:
            height, width = self.block, count if whole_rows else self.block
        if 2 * height * room > (most := largest_side(self.x.device) ** 2):
            # Each place takes two numbers, and a row has at most one for each column.
            height = min(height, max(1, most // (2 * min(width, count))))
        first = mine.start - mine.start % (self.block or 1)
        row_spans = (
            slice(max(span.start, mine.start), span.stop)
            for span in spans(first, mine.stop, height)
            if span.stop > mine.start
        )
        for rows, columns in product(row_spans, spans(0, count, width)):
            if seconds_left() <= 0:
                return
            done = (rows.start - mine.start) * count + (rows.stop - rows.start) * columns.start
            meter.report_pass(done, len(mine) * count)
            yield rows, columns, self.writer(rows, columns, scale)

    def writer(self, rows: slice | Tensor, columns: slice, scale: float) -> TileWriter:
        x, u, y, v = self.x[rows], self.u[rows], self.y[columns], self.v[columns]
        return self.cost.slack_writer(x, y, u, v, scale, self.dtype)

    def _tiles_of(
        self, block: Block, whole_rows: bool = False, keep: bool = False
    ) -> Iterator[tuple[slice, slice, Tensor]]:
        row_block, column_block, write = block
        n, m = (span.stop - span.start for span in (row_block, column_block))
        pending = deque([(slice(0, n), slice(0, m))])
        while pending:
            height, width = self._tile_shape(n, m, whole_rows)
            pending = deque(tile for area in pending for tile in _cut(*area, height, width))
            space = _workspace(0 if keep else height * width, self.dtype, self.x.device)
            with halving_if_out_of_memory(self.x.device), space as buffer:
                while pending and seconds_left() > 0:
                    rows, columns = pending[0]
                    shape = (rows.stop - rows.start, columns.stop - columns.start)
                    tile = (
                        buffer.new_empty(shape) if keep else buffer[: math.prod(shape)].view(shape)
                    )
                    write(rows, columns, tile)
                    yield _within(row_block, rows), _within(column_block, columns), tile
                    pending.popleft()
                return
            buffer = tile = self.u  # The smaller tile needs their memory.

    def _tile_shape(self, n: int, m: int, whole_rows: bool) -> tuple[int, int]:
        device = self.x.device
        side = tile_side(device)
        if n * m <= min(LARGEST_CPU_TILE_SIDE, largest_side(device)) ** 2:
            return n, m  # One tile, with no remainders.
        width = m if whole_rows else min(m, max(side, side**2 // n))
        return min(n, strip_height(device, width=width, fewest=side // _FLATTEST)), width

    def tiles(
        self, scale: float, whole_rows: bool = False, keep: bool = False
    ) -> Iterator[tuple[slice, slice, Tensor]]:
        """Yield (rows, columns, scale * slack) for this rank's rows; the next tile overwrites it.

        Consume it under `full_precision`. With `whole_rows` a tile spans every column, and with
        `keep` each has memory of its own.
        """
        for block in self._blocks(scale, whole_rows):
            yield from self._tiles_of(block, whole_rows, keep)

    def fused(self, write: TileWriter, sums: Sums | None = None) -> Fused | None:
        """The fused pass that can take a block, if any can."""
        if not isinstance(write, Fusible) or (sums and type(sums.regularizer) not in (Entropy, L2)):
            return None
        found = fused_for(self.x.device, self.dtype)
        values = 0 if sums is None or sums.values is None else sums.values.shape[1]
        return found if found and found.takes(write.left.shape[1], values) else None

    @torch.no_grad()
    @full_precision()
    def add_to(self, sums: Sums, scale: float) -> Sums:
        """Fill empty sums. All ranks then hold the whole, and each its own rows' entries."""
        while not self._added_to(sums, scale):
            sums.clear()
        for result in sums.results:
            summed(result)
        return sums

    def _added_to(self, sums: Sums, scale: float) -> bool:
        with halving_if_out_of_memory(self.x.device):
            self._add_own_rows(sums, scale)
            return True
        return False

    def _add_own_rows(self, sums: Sums, scale: float) -> None:
        # A CPU pays only for the places that it fills.
        for block in self._blocks(scale, room=0 if self.x.is_cpu else sums.room):
            self.add_block(block, sums)

    def add_block(self, block: Block, sums: Sums) -> None:
        rows, columns, write = block
        fused = self.fused(write, sums)
        if not (fused and fused.add(write, sums.part(rows, columns), seconds_left())):  # type: ignore[arg-type]
            for i, j, tile in self._tiles_of(block):
                sums.part(i, j).add_tile(tile)

    def largest(self, scale: float) -> Tensor:
        """Each row's largest slack, (n,), in the cost's units."""
        return summed(self._search(1, scale, located=False)[0][:, 0].double()) / scale

    def top(self, count: int, scale: float) -> Tensor:
        """The columns of each row's `count` largest slacks, best first, (n, count)."""
        return self.ranked(count, scale)[1]

    def ranked(self, count: int, scale: float) -> tuple[Tensor, Tensor]:
        """Scale times those slacks, and their columns."""
        best, where = self._search(count, scale, located=True)
        return summed(best), summed(where)

    @torch.no_grad()
    @full_precision()
    def _search(self, count: int, scale: float, located: bool) -> tuple[Tensor, Tensor]:
        while True:
            with halving_if_out_of_memory(self.x.device):
                return self._searched(count, scale, located)

    def _searched(self, count: int, scale: float, located: bool) -> tuple[Tensor, Tensor]:
        best, mine = self.u.new_zeros(len(self.x), count, dtype=self.dtype), own_rows(len(self.x))
        best[mine.start : mine.stop] = -torch.inf
        where = torch.zeros_like(best, dtype=torch.long)
        self._search_own_rows(best, where if located else None, scale)
        return best, where

    def _search_own_rows(self, best: Tensor, where: Tensor | None, scale: float) -> None:
        for block in self._blocks(scale):
            self.search_block(block, best, where)

    def search_block(self, block: Block, best: Tensor, where: Tensor | None) -> None:
        rows, columns, write = block
        found = (best[rows], None if where is None else where[rows], columns.start, seconds_left())
        if (fused := self.fused(write)) and fused.search(write, *found):  # type: ignore[arg-type]
            return
        for i, j, tile in self._tiles_of(block):
            if where is None:
                best[i] = torch.maximum(best[i], tile.amax(1, keepdim=True))
            else:
                _merge_top(tile, j.start, best[i], where[i])


def _merge_top(tile: Tensor, first_column: int, best: Tensor, where: Tensor) -> None:
    # Locating a maximum costs twenty times as much as finding it: skip rows with no gain.
    # But to choose those, the host would wait for a GPU at every tile.
    gaining = (tile.amax(1) > best[:, -1]).nonzero()[:, 0] if tile.is_cpu else slice(None)
    count = best.shape[1]
    values, places = tile[gaining].topk(min(count, tile.shape[1]))
    best[gaining], order = torch.cat([best[gaining], values], 1).topk(count)
    where[gaining] = torch.cat([where[gaining], places + first_column], 1).gather(1, order)


def seconds_left() -> float:
    return _last_moment.get() - time.monotonic()


@contextmanager
def _workspace(size: int, dtype: torch.dtype, device: torch.device) -> Iterator[Tensor]:
    """Memory for a tile. On a CPU one is kept, as fresh pages cost as much as filling them does."""
    standard = LARGEST_CPU_TILE_SIDE**2
    if device.type != "cpu" or not 0 < size <= standard or torch.is_inference_mode_enabled():
        yield torch.empty(size, dtype=dtype, device=device)
        return
    buffer = _spare_tiles.pop(dtype, None)
    buffer = torch.empty(standard, dtype=dtype, device=device) if buffer is None else buffer
    yield buffer
    _spare_tiles[dtype] = buffer


def spans(start: int, stop: int, size: int) -> Iterator[slice]:
    return (slice(first, min(first + size, stop)) for first in range(start, stop, size))


def _cut(rows: slice, columns: slice, height: int, width: int) -> Iterator[tuple[slice, slice]]:
    return product(spans(rows.start, rows.stop, height), spans(columns.start, columns.stop, width))


def _within(outer: slice, inner: slice) -> slice:
    return slice(outer.start + inner.start, outer.start + inner.stop)


def _distance_pairs(queries: Tensor, points: Tensor) -> tuple[Pairs, float]:
    """Pairs whose slack is minus the squared distance, and a scale that keeps it near 1."""
    u, v = (side.new_zeros(len(side), dtype=torch.float64) for side in (queries, points))
    spread = float(points[:: max(1, len(points) // 1024)].double().var(0, correction=0).sum())
    return Pairs(SquaredEuclidean(), queries, points, u, v), 1 / (spread or 1.0)


def nearest_distances(queries: Tensor, points: Tensor) -> Tensor:
    """Each query's squared distance to the nearest of `points`, (queries,)."""
    pairs, scale = _distance_pairs(queries, points)
    return pairs.largest(scale).neg_().clamp_min_(0)


def nearest_neighbours(queries: Tensor, points: Tensor, count: int = 1) -> Tensor:
    """The rows of each query's `count` nearest `points`, nearest first, (queries, count)."""
    pairs, scale = _distance_pairs(queries, points)
    return pairs.top(count, scale)
