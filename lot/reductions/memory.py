"""How large a tile is. It shrinks for good on a device that has run out of memory."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from lot.geometry.regularizers import CPU

LARGEST_CPU_TILE_SIDE = 1024  # A larger tile leaves the last cache.
_SMALLEST_CPU_TILE_SIDE = 512  # Below this, calling the kernels costs more than the cache saves.
_CACHE_SHARE = 0.6  # Of the second cache, for the tile; the points need the rest.
_GPU_TILE_SIDE = 8192  # Large enough to hide the cost of launches.
_SMALLEST_SIDE = 128  # If such a tile does not fit, then the tile is not what is too large.
_halved_sides: dict[torch.device, int] = {}
_log = logging.getLogger("lot")


def largest_side(device: torch.device) -> int:
    """No scratch memory of a pass holds much more than a square of this side."""
    return _halved_sides.get(device, _GPU_TILE_SIDE)


def tile_side(device: torch.device) -> int:
    """This changes the speed, and results only by rounding."""
    if device.type != "cpu":
        return largest_side(device)
    cached_numbers = CPU.get("l2_cache_size", 0) * torch.get_num_threads() // 4
    side = min(int(math.sqrt(_CACHE_SHARE * cached_numbers)) // 128 * 128, LARGEST_CPU_TILE_SIDE)
    side = side if side >= _SMALLEST_CPU_TILE_SIDE else LARGEST_CPU_TILE_SIDE
    return min(side, largest_side(device))


def strip_height(device: torch.device, *, width: int, fewest: int) -> int:
    """A tile's worth of rows. A product of under `fewest` is slow, so it has those if they fit."""
    fitting = largest_side(device) ** 2 // width
    return max(1, tile_side(device) ** 2 // width, min(fewest, fitting))


@contextmanager
def halving_if_out_of_memory(device: torch.device) -> Iterator[None]:
    """That error halves the tile's side and ends the block, for the caller to try it again."""
    try:
        yield
    except torch.OutOfMemoryError:
        if (side := tile_side(device) // 2) < _SMALLEST_SIDE:
            raise
        _halved_sides[device] = side
        _log.warning("%s ran out of memory, so lot goes on with tiles of side %d", device, side)
