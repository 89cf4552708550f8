"""A weighted sum of maps."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from lot.networks.limits import OutputBounds
from lot.networks.maps import NetworkMap


class Rescaling(nn.Module):
    """x -> gain * x + shift, column by column: a row that stays, in the other side's units."""

    gain: Tensor
    shift: Tensor

    def __init__(self, gain: Tensor, shift: Tensor) -> None:
        super().__init__()
        self.register_buffer("gain", gain)
        self.register_buffer("shift", shift)

    def forward(self, points: Tensor) -> Tensor:
        return points.double() * self.gain + self.shift


class BlendedMap(NetworkMap):
    """f(x) = sum_k w_k f_k(x), kept within `bounds`. The weights may be negative."""

    def __init__(
        self,
        parts: Sequence[nn.Module],
        weights: Sequence[float],
        *,
        shape: tuple[int, ...],
        bounds: OutputBounds | None,
    ) -> None:
        super().__init__(nn.ModuleList(parts), shape, affine=False)
        self.weights, self.bounds = list(weights), bounds

    def unlimited(self, points: Tensor) -> Tensor:
        pairs = zip(self.weights, self.network.children(), strict=True)
        return torch.stack([weight * part(points) for weight, part in pairs if weight]).sum(0)

    def by_row(self, points: Tensor, weights: Tensor) -> Tensor:
        """The same sum with (p, k) weights, so that each point has its own."""
        total = points.new_zeros(points.shape, dtype=torch.float64)
        for part, shares in zip(self.network.children(), weights.T, strict=True):
            if len(rows := shares.nonzero()[:, 0]):
                total[rows] += shares[rows, None] * part(points[rows])
        return self.bounded(total)
