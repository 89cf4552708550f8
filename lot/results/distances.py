"""Distances between samples that need no transport to compute."""

import numpy as np
import torch
from torch import Tensor

from lot.geometry.randomness import stream

_QUANTILES, _DIRECTIONS = 512, 128  # With more of either, the sample's own noise rules anyway.


def _quantiles(directions: Tensor, points: Tensor, weights: Tensor | None) -> Tensor:
    weights = directions.new_ones(len(points)) if weights is None else weights
    if weights.is_cpu:  # Held-out rows have no weight, and the rest may then have equal ones.
        points, weights = points[weights > 0], weights[weights > 0]
    projections, shares = directions @ points.double().T, weights / weights.sum()
    if projections.is_cpu and bool((weights == weights[0]).all()):
        # Equal weights need no order, and NumPy sorts values alone many times faster.
        ordered = torch.from_numpy(np.sort(projections.detach().numpy()))
        totals = shares.cumsum(0)[None]
    else:
        ordered, order = projections.sort(1)
        totals = shares[order].cumsum(1)
    levels = (torch.arange(_QUANTILES, device=weights.device) + 0.5) / _QUANTILES
    places = torch.searchsorted(totals, levels.to(totals).expand(len(totals), -1).contiguous())
    return ordered.gather(1, places.clamp_max(len(weights) - 1).expand(len(ordered), -1))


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
    shape = (max(1, _DIRECTIONS // dim), dim, min(dim, _DIRECTIONS))
    noise = torch.randn(shape, dtype=torch.float64, generator=generator)
    directions = torch.linalg.qr(noise).Q.mT.flatten(0, 1).to(x.device)
    first, second = _quantiles(directions, x, x_weights), _quantiles(directions, y, y_weights)
    return float((dim * (first - second).square().mean()).sqrt())
