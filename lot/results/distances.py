"""Distances between samples that need no transport to compute."""

import torch
from torch import Tensor

from lot.geometry.randomness import stream

_QUANTILES = 512


def _quantiles(projections: Tensor, weights: Tensor) -> Tensor:
    ordered, order = projections.sort(1)
    levels = (torch.arange(_QUANTILES, device=weights.device) + 0.5) / _QUANTILES
    totals = (weights / weights.sum())[order].cumsum(1)
    places = torch.searchsorted(totals, levels.to(totals).expand(len(totals), -1).contiguous())
    return ordered.gather(1, places.clamp_max(len(weights) - 1))


def sliced_distance(
    x: Tensor, y: Tensor, x_weights: Tensor | None = None, y_weights: Tensor | None = None
) -> float:
    """The sliced 2-Wasserstein distance between (n, d) and (m, d) samples, times sqrt(d).

    The factor makes it the length of the shift between two copies of one cloud.

    Example:
        >>> cloud = torch.randn(100, 2, generator=stream(0))
        >>> round(sliced_distance(cloud, cloud + torch.tensor([3.0, 4.0])), 6)
        5.0
    """
    dim, generator = x.shape[1], stream("slices")
    # Whole orthonormal frames weigh every direction equally.
    noise = torch.randn(
        max(1, 128 // dim), dim, min(dim, 128), dtype=torch.float64, generator=generator
    )
    directions = torch.linalg.qr(noise).Q.mT.flatten(0, 1).to(x.device)
    first, second = (
        _quantiles(
            directions @ points.double().T,
            directions.new_ones(len(points)) if weights is None else weights,
        )
        for points, weights in ((x, x_weights), (y, y_weights))
    )
    return float((dim * (first - second).square().mean()).sqrt())
