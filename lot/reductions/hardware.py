"""The choices that depend on the processor. They change the speed, and results only by rounding."""

import math

import torch

_CPU = torch.cpu.get_capabilities()

#: Torch's exp is MKL's, which beats exp2 on Intel's processors alone.
EXP_BEATS_EXP2 = torch.backends.mkl.is_available() and "Intel" in _CPU.get("cpu_name", "")

LARGEST_CPU_TILE_SIDE = 1024
# Below this, calling the kernels costs more than the nearer cache saves.
_SMALLEST_CPU_TILE_SIDE = 512
_GPU_TILE_SIDE = 8192


def tile_side(device: torch.device) -> int:
    """On a CPU a tile should stay in cache; on a GPU it should hide the cost of launches."""
    if device.type != "cpu":
        return _GPU_TILE_SIDE
    cached_numbers = _CPU.get("l2_cache_size", 0) * torch.get_num_threads() // 4
    side = int(math.sqrt(0.6 * cached_numbers)) // 128 * 128
    if _SMALLEST_CPU_TILE_SIDE <= side < LARGEST_CPU_TILE_SIDE:
        return side
    return LARGEST_CPU_TILE_SIDE
