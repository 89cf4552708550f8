"""The forms in which the built-in costs write a tile of slack."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from lot.geometry.repeatable import median_row

TileWriter = Callable[[slice, slice, Tensor], object]  # write(rows, columns, out) fills `out`.
_VERY_NEGATIVE = -1e30  # Stands for minus infinity, which a matrix product would turn into NaN.
_SMALL_TILE = 1 << 17  # A second look at such a tile costs less than widening its points.
_TYPICAL_ROWS = 16  # A centre need only lie inside the bulk of the points.


def typical_row(values: Tensor) -> Tensor:
    """The median of some rows, which a far one cannot move."""
    step = max(1, len(values) // _TYPICAL_ROWS)
    if not values.is_cpu or values.dtype == torch.bfloat16:
        return median_row(values[::step])
    # Torch's median would take a twentieth of a small solve's time.
    rows = np.sort(values.numpy(force=True)[::step], 0)
    return torch.from_numpy(rows[(len(rows) - 1) // 2, ...])


def balanced(rows: Tensor, columns: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Move the constant that potentials are free in to one side, before rounding keeps it."""
    constant = typical_row(rows)
    return (rows - constant).to(dtype), (columns + constant).clamp_min_(_VERY_NEGATIVE).to(dtype)


class Fusible(ABC):
    """A tile writer whose parts a fused pass can read: two sets of points, and a term for each."""

    form: int  #: Its number in the kernels.

    def __init__(
        self, left: Tensor, right: Tensor, row_terms: Tensor, column_terms: Tensor
    ) -> None:
        self.left, self.right = left, right
        self.row_terms, self.column_terms = balanced(row_terms, column_terms, left.dtype)

    @abstractmethod
    def __call__(self, rows: slice, columns: slice, out: Tensor) -> None: ...


class Product(Fusible):
    """Writes row_terms + column_terms + left @ right.T."""

    form = 0

    @cached_property
    def _widened(self) -> tuple[Tensor, Tensor]:
        """With two more columns, the terms are part of the product."""
        left, right, one = self.left, self.right, self.left.new_ones(1, 1)
        return (
            torch.cat([left, self.row_terms[:, None], one.expand(len(left), 1)], 1),
            torch.cat([right, one.expand(len(right), 1), self.column_terms[:, None]], 1).T,
        )

    def __call__(self, rows: slice, columns: slice, out: Tensor) -> None:
        if out.shape == (len(self.left), len(self.right)) and out.numel() <= _SMALL_TILE:
            torch.addmm(self.column_terms, self.left, self.right.T, out=out)
            out += self.row_terms[:, None]
            return
        left, right = self._widened
        torch.mm(left[rows], right[:, columns], out=out)


class Distance(Fusible):
    """Writes row_terms + column_terms - |left - right|, in the `norm` 1 or 2."""

    CITYBLOCK, EUCLIDEAN = 1, 2

    def __init__(
        self, left: Tensor, right: Tensor, row_terms: Tensor, column_terms: Tensor, *, norm: int
    ) -> None:
        super().__init__(left, right, row_terms, column_terms)
        self.form = norm

    @classmethod
    def between(
        cls,
        x: Tensor,
        y: Tensor,
        u: Tensor,
        v: Tensor,
        scale: float,
        dtype: torch.dtype,
        *,
        norm: int,
    ) -> "Distance":
        common = torch.promote_types(torch.promote_types(x.dtype, y.dtype), dtype)
        origin = typical_row(y).to(common)
        left, right = ((side.to(common) - origin).mul_(scale).to(dtype) for side in (x, y))
        return cls(left, right, u * scale, v * scale, norm=norm)

    def __call__(self, rows: slice, columns: slice, out: Tensor) -> None:
        left, right = self.left[rows], self.right[columns]
        if self.form == self.EUCLIDEAN:
            # Torch takes a product, whose rounding the root magnifies near zero.
            left, right = left.double(), right.double()
        distances = torch.cdist(left, right, p=self.form).to(out.dtype)
        torch.sub(self.column_terms[columns], distances, out=out)
        out += self.row_terms[rows, None]
