"""The coordinates in which two samples are compared."""

from typing import NamedTuple

import torch
from torch import Tensor

from lot.geometry.components import principal_axes


class Frame(NamedTuple):
    """Centres and scales points as the target's, and places them on (d, k) axes for distances."""

    mean: Tensor
    radius: float
    axes: Tensor | None = None

    @classmethod
    def of(cls, x: Tensor, y: Tensor, *, max_axes: int, generator: torch.Generator) -> "Frame":
        frame = cls(y.mean(0), float(y.var(0).sum().sqrt()))
        if x.shape[1] <= max_axes:
            return frame
        pooled = torch.cat([(one - one.mean(0)) / one.var(0).sum().sqrt() for one in (x, y)])
        return frame._replace(axes=principal_axes(pooled.float(), max_axes, generator).double())

    def scaled(self, points: Tensor) -> Tensor:
        return (points - self.mean) / self.radius

    def placed(self, scaled: Tensor) -> Tensor:
        return (scaled if self.axes is None else scaled @ self.axes).float()
