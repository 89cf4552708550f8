"""Which code runs a pass: the C library, Triton or torch. LOT_KERNEL overrides the choice."""

import functools
import logging
import os
from typing import Protocol

import torch
from torch import Tensor

from lot.geometry.tile_writers import Fusible
from lot.reductions import native
from lot.reductions.sums import Entries, Sums

CHOICES = ("auto", "torch", *native.PATHS, "triton")
_ENTRIES_AT_ONCE = 1 << 22  # Bounds the copies that torch makes of a list.
_log = logging.getLogger("lot")


class Fused(Protocol):
    """A pass that never writes a tile to memory. A call that returns false has done nothing."""

    name: str

    def takes(self, dim: int, values: int = 0) -> bool: ...

    def add(self, block: Fusible, sums: Sums, seconds: float) -> bool: ...

    def search(
        self, block: Fusible, best: Tensor, where: Tensor | None, first_column: int, seconds: float
    ) -> bool: ...


def fused_for(device: torch.device, dtype: torch.dtype) -> Fused | None:
    """None stands for torch."""
    return (
        _chosen(os.environ.get("LOT_KERNEL") or "auto", device) if dtype == torch.float32 else None
    )


def multiplied(parts: list[Entries], vector: Tensor, count: int) -> Tensor:
    """The product of a listed matrix of `count` rows with a float64 vector."""
    if isinstance(fused := fused_for(vector.device, torch.float32), native.Native):
        return fused.multiplied(parts, vector.contiguous(), count)
    result = vector.new_zeros(count)
    for part in parts:
        pieces = zip(*(one.split(_ENTRIES_AT_ONCE) for one in part), strict=True)
        for rows, columns, values in pieces:
            result.index_add_(0, rows, vector.index_select(0, columns).mul_(values))
    return result


@functools.cache
def _chosen(choice: str, device: torch.device) -> Fused | None:
    if choice not in CHOICES:
        raise ValueError(f"LOT_KERNEL is {choice!r}; choose from {', '.join(CHOICES)}")
    found: Fused | None = None
    if choice == "triton" or (choice != "torch" and device.type == "cuda"):
        from lot.reductions.gpu import checked_triton

        found = checked_triton(device)
    elif choice != "torch" and device.type == "cpu":
        try:
            found = native.Native(None if choice == "auto" else choice)
        except OSError as error:
            if choice != "auto":
                raise ValueError(f"LOT_KERNEL is {choice!r}, but: {error}") from None
            _log.info("the native kernel is not used, as %s", error)
    _log.info("sums over pairs on %s use the kernel: %s", device, found.name if found else "torch")
    return found
