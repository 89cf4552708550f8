"""A smooth correction of one batch."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lot.geometry.measures import block_rows


@dataclass(frozen=True, kw_only=True)
class ShiftField:
    """f(x) = offset + gains z + softmax(slopes z + levels) shifts, where z = x - origin.

    The softmax gives a point's membership of k soft clusters, each of which has its own shift.

    Attributes:
        origin, offset, gains: (d,).
        slopes, shifts: (k, d).
        levels: (k,).
    """

    origin: Tensor
    offset: Tensor
    gains: Tensor
    slopes: Tensor
    levels: Tensor
    shifts: Tensor

    @classmethod
    def identity(cls, dim: int) -> "ShiftField":
        zeros = torch.zeros(1, dim, dtype=torch.float64)
        row, ones = zeros[0], zeros[0] + 1
        return cls(
            origin=row, offset=row, gains=ones, slopes=zeros, levels=zeros[:, 0], shifts=zeros
        )

    def __call__(self, points: Tensor) -> Tensor:
        """(n, d) -> (n, d), in the points' precision and on their device."""
        blocks = points.split(block_rows(points.shape[1]))
        return torch.cat([self._moved(block.cpu().double()).to(points) for block in blocks])

    def _moved(self, points: Tensor) -> Tensor:
        centred = points - self.origin
        memberships = torch.addmm(self.levels, centred, self.slopes.T).softmax(1)
        return torch.addmm(self.offset + self.gains * centred, memberships, self.shifts)
