"""The one loop over all pairs of points. Memory is a tile and a block of each side."""

import functools
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from itertools import groupby, product
from operator import itemgetter

import torch
from torch import Tensor

from lot.geometry.costs import Cost, SquaredEuclidean
from lot.geometry.regularizers import CPU
from lot.reductions.precision import full_precision
from lot.reductions.workers import own_rows, summed

LARGEST_CPU_TILE_SIDE = 1024  # A larger tile leaves the last cache.
_SMALLEST_CPU_TILE_SIDE = 512  # Below this, calling the kernels costs more than the cache saves.
_CACHE_SHARE = 0.6  # Of the second cache, for the tile; the points need the rest.
_FLATTEST = 16  # A strip keeps this share of a tile's rows, or its product would be slow.
_GPU_TILE_SIDE = 8192  # Large enough to hide the cost of launches.
_BLOCK_POINTS = 1 << 14  # Points are prepared in blocks this large, which bounds their copies.
_spare_tiles: dict[torch.dtype, Tensor] = {}
_last_moment: ContextVar[float] = ContextVar("last_moment", default=math.inf)


@contextmanager
def abandoned_at(moment: float) -> Iterator[None]:
    """Inside, the tiles stop coming once `time.monotonic()` is past `moment`."""
    token = _last_moment.set(moment)
    try:
        yield
    finally:
        _last_moment.reset(token)


def tile_side(device: torch.device) -> int:
    """This changes the speed, and results only by rounding."""
    if device.type != "cpu":
        return _GPU_TILE_SIDE
    cached_numbers = CPU.get("l2_cache_size", 0) * torch.get_num_threads() // 4
    side = min(int(math.sqrt(_CACHE_SHARE * cached_numbers)) // 128 * 128, LARGEST_CPU_TILE_SIDE)
    return side if side >= _SMALLEST_CPU_TILE_SIDE else LARGEST_CPU_TILE_SIDE


@dataclass(frozen=True)
class Pairs:
    """The virtual (n, m) matrix u_i + v_j - c(x_i, y_j).

    x is (n, d) and y is (m, d); u (n,) and v (m,) are float64, and v may be minus infinity to
    leave a column out. Tiles are computed in `dtype`.
    """

    cost: Cost
    x: Tensor
    y: Tensor
    u: Tensor
    v: Tensor
    dtype: torch.dtype = torch.float32

    def tiles(
        self, scale: float, whole_rows: bool = False, keep: bool = False
    ) -> Iterator[tuple[slice, slice, Tensor]]:
        """Yield (rows, columns, scale * slack) for this rank's rows; the next tile overwrites it.

        Consume it under `full_precision`. With `whole_rows` a tile spans every column, and with
        `keep` each has memory of its own.
        """
        mine, count = own_rows(len(self.x)), len(self.y)
        if not mine:
            return
        side = tile_side(self.x.device)
        if len(mine) * count <= LARGEST_CPU_TILE_SIDE**2:
            side = max(side, LARGEST_CPU_TILE_SIDE)  # One tile, with no remainders.
        block = max(_BLOCK_POINTS, 4 * side)
        width = count if whole_rows else min(count, block, max(side, side**2 // len(mine)))
        height = min(len(mine), block, max(side // _FLATTEST, side**2 // width))
        row_blocks = _spans(mine.start, mine.stop, math.ceil(block / height) * height)
        column_blocks = _spans(0, count, math.ceil(block / width) * width)
        with _workspace(0 if keep else height * width, self.dtype, self.x.device) as buffer:
            # A tile takes a fraction of a millisecond, so even making views counts.
            reused = functools.cache(lambda *shape: buffer[: math.prod(shape)].view(shape))
            for row_block, column_block in product(row_blocks, column_blocks):
                x, u = self.x[row_block], self.u[row_block]
                y, v = self.y[column_block], self.v[column_block]
                write = self.cost.slack_writer(x, y, u, v, scale, self.dtype)
                for rows, columns in product(_spans(0, len(x), height), _spans(0, len(y), width)):
                    if time.monotonic() > _last_moment.get():
                        return
                    shape = (rows.stop - rows.start, columns.stop - columns.start)
                    tile = buffer.new_empty(shape) if keep else reused(*shape)
                    write(rows, columns, tile)
                    yield _within(row_block, rows), _within(column_block, columns), tile

    @torch.no_grad()
    @full_precision()
    def sum_rows(
        self, scale: float, outputs: int, reduce: Callable[[slice, Tensor], Tensor]
    ) -> Tensor:
        """Add up `reduce(columns, tile)`, of shape (rows, outputs), over each row's tiles."""
        totals = self.u.new_zeros(len(self.x), outputs)
        for rows, tiles in groupby(self.tiles(scale), itemgetter(0)):
            parts = (reduce(columns, tile) for _, columns, tile in tiles)
            totals[rows] += functools.reduce(Tensor.add_, parts)
        return summed(totals)

    @torch.no_grad()
    @full_precision()
    def largest(self, scale: float) -> Tensor:
        """Each row's largest slack, (n,), in the cost's units."""
        best = _own_minimum(self.u)
        for rows, _, tile in self.tiles(scale):
            best[rows] = torch.maximum(best[rows], tile.amax(1))
        return summed(best) / scale

    @torch.no_grad()
    @full_precision()
    def top(self, count: int, scale: float) -> Tensor:
        """The columns of each row's `count` largest slacks, best first, (n, count)."""
        best = _own_minimum(self.u)[:, None].repeat(1, count)
        where = torch.zeros_like(best, dtype=torch.long)
        for rows, columns, tile in self.tiles(scale):
            # Locating a maximum costs twenty times as much as finding it: skip rows with no gain.
            gaining = (tile.amax(1) > best[rows, -1]).nonzero()[:, 0]
            values, places = tile[gaining].topk(min(count, tile.shape[1]))
            gaining += rows.start
            best[gaining], order = torch.cat([best[gaining], values], 1).topk(count)
            where[gaining] = torch.cat([where[gaining], places + columns.start], 1).gather(1, order)
        return summed(where)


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


def _own_minimum(like: Tensor) -> Tensor:
    start, mine = torch.zeros_like(like), own_rows(len(like))
    start[mine.start : mine.stop] = -torch.inf
    return start


def _spans(start: int, stop: int, size: int) -> Iterator[slice]:
    return (slice(first, min(first + size, stop)) for first in range(start, stop, size))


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
