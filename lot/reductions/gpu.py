"""The fused pass for GPUs: launching the Triton kernel, once it has agreed with torch."""

import math
import warnings
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from lot.geometry.randomness import stream
from lot.geometry.regularizers import L2, Entropy
from lot.geometry.tile_writers import Distance, Fusible, Product
from lot.reductions.precision import full_precision
from lot.reductions.sums import Entries, Sums

TILE, DEPTH = 64, 16  # A tile of this side stays in registers; `tl.dot` takes no smaller depth.
_EXPONENTIAL, _RECTIFIED, _LARGEST = range(3)
_PROGRAMS = 256  # With fewer tiles of rows the columns are split too, to fill the device.
_MOST_DIMENSIONS, _MOST_VALUES = 128, 64  # Past these the products rule, which cuBLAS does well.
_ALLOWED_GAP = 1e-4  # Rounding gives a hundredth of this, and TF32 several times as much.
_ARRAYS = (
    "a b values row_rates column_rates row_keys column_keys "
    "column_sums moments listed_columns listed_densities"
)


def _stretch(n: int, m: int) -> int:
    """The columns that one program goes through."""
    return TILE * math.ceil(m / TILE / max(1, _PROGRAMS // math.ceil(n / TILE)))


class Triton:
    """Each kind of pass is compiled when first needed. If that fails, torch takes over for good."""

    name = "triton"

    def __init__(self) -> None:
        from lot.reductions.triton_pass import fused_pass

        self.kernel: Any = fused_pass
        self.failure: str | None = None

    def takes(self, dim: int, values: int = 0) -> bool:
        return dim <= _MOST_DIMENSIONS and values <= _MOST_VALUES and not self.failure

    def _launch(
        self, block: Fusible, rule: int, arrays: dict[str, Any], **more: Any
    ) -> Tensor | None:
        """Each stretch's (n, 4) sums. An array given as a shape is made, for each stretch."""
        (n, dim), m = block.left.shape, len(block.right)
        stretch = _stretch(n, m)
        grid = (math.ceil(n / TILE), math.ceil(m / stretch))
        for name, shape in arrays.items():
            if isinstance(shape, tuple):
                kind = torch.int32 if name == "listed_columns" else torch.float32
                arrays[name] = block.left.new_zeros(grid[1], *shape, dtype=kind)
        sums = block.left.new_zeros(grid[1], n, 4)
        terms = (block.left, block.right, block.row_terms, block.column_terms)
        given = dict.fromkeys(_ARRAYS.split()) | arrays | {"n": n, "m": m, "stretch": stretch}
        given |= {"k": 0, "room": 0, "unit": 1.0, "DIM": dim, "RULE": rule, "VALUES": 0}
        given |= {"COLUMNS": "a" in arrays, "LISTING": "row_keys" in arrays, "DETAILS": False}
        given |= {"row_sums": sums, "FORM": block.form, "TILE": TILE, "DEPTH": DEPTH, **more}
        try:
            with torch.cuda.device(sums.device) if sums.is_cuda else nullcontext():
                self.kernel[grid](*(one.contiguous() for one in terms), **given)
        except Exception as error:  # Triton's compilers and drivers raise errors of many kinds.
            self.give_up(repr(error))
            return None
        return sums

    def give_up(self, reason: str) -> None:
        self.failure = reason
        warnings.warn(f"torch replaces lot's Triton kernel, which failed: {reason}", stacklevel=2)

    def add(self, block: Fusible, sums: Sums, seconds: float) -> bool:
        exponential, (n, m) = type(sums.regularizer) is Entropy, (len(sums.rows), len(sums.b))
        unit = 1 / math.log(2) / sums.regularizer.gain if exponential else 1.0
        arrays: dict[str, Any] = {"b": sums.b}
        room = min(sums.room, _stretch(n, m))
        more = {"unit": unit, "DETAILS": bool(sums.details), "room": room}
        if sums.a is not None:
            arrays |= {"a": sums.a, "column_sums": sums.b.new_empty(math.ceil(n / TILE), m)}
        if sums.values is not None:
            k = sums.values.shape[1]
            arrays |= {"values": sums.values, "moments": (n, k)}
            more |= {"k": k, "VALUES": max(DEPTH, 1 << (k - 1).bit_length())}
        if sums.sampling:
            for side, sampling in zip(("row", "column"), sums.sampling, strict=True):
                arrays |= {f"{side}_rates": sampling.rates, f"{side}_keys": sampling.keys}
            arrays |= dict.fromkeys(("listed_columns", "listed_densities"), (n, room))
        found = self._launch(block, _EXPONENTIAL if exponential else _RECTIFIED, arrays, **more)
        if found is None:
            return False
        found = found.sum(0)
        sums.rows += found[:, 0]
        sums.add_details(found[:, 1:], found[:, 0], unit)
        for total, name in ((sums.columns, "column_sums"), (sums.moments, "moments")):
            if total is not None:
                total += arrays[name].sum(0)
        if sums.sampling:
            places = arrays["listed_densities"].nonzero(as_tuple=True)
            rows, columns = places[1].int(), arrays["listed_columns"][places]
            densities = arrays["listed_densities"][places]
            sums.entries.append(Entries(rows + sums.corner[0], columns + sums.corner[1], densities))
        return True

    def search(
        self, block: Fusible, best: Tensor, where: Tensor | None, first_column: int, seconds: float
    ) -> bool:
        """Only the largest slack is found here; torch ranks columns."""
        if where is not None or (found := self._launch(block, _LARGEST, {})) is None:
            return False
        torch.maximum(best, found[..., :1].amax(0), out=best)
        return True


@torch.no_grad()
@full_precision()
def _disagreement(fused: Triton, device: torch.device) -> float:
    """The largest relative difference from torch on a small tile with ragged edges."""
    n, m, dim, generator = TILE + 5, 2 * TILE + 3, DEPTH + 3, stream("self-check")
    shapes = ((n, dim), (m, dim), (n,), (m,), (n,), (m,), (m, 3))
    *terms, a, b, values = (torch.rand(one, generator=generator).to(device) for one in shapes)
    left, worst = terms[0] - 0.5, 0.0
    product, euclidean = Product(left, *terms[1:]), Distance(left, *terms[1:], norm=2)
    for block, regularizer in ((product, Entropy()), (product, L2()), (euclidean, Entropy())):
        zeros = ([a.new_zeros(one).double() for one in (n, m, (n, 3))] for _ in range(2))
        ours, torchs = (Sums(regularizer, b, i, a, j, values, moments) for i, j, moments in zeros)
        block(slice(n), slice(m), tile := a.new_empty(n, m))
        torchs.add_tile(tile)
        if not fused.add(block, ours, math.inf):
            return 0.0
        for found, expected in zip(ours.results, torchs.results, strict=True):
            gap = ((found - expected).abs().max() / expected.abs().max()).nan_to_num(math.inf)
            worst = max(worst, float(gap))
    return worst


def checked_triton(device: torch.device) -> Triton | None:
    """None if Triton is not installed, or, with a warning, if the kernel does not work here."""
    try:
        fused = Triton()
    except ImportError:
        return None
    if (gap := _disagreement(fused, device)) > _ALLOWED_GAP:
        fused.give_up(f"its sums differ from torch's by {gap:.1g}")
    return None if fused.failure else fused
