"""Rows so far from the rest that they would rule every mean, such as codes for a missing value."""

import torch
from torch import Tensor

from lot.geometry.randomness import stream
from lot.geometry.repeatable import median_row

_FEWEST_ROWS = 20  # In a smaller cloud, no row can be told to be the odd one.
_SAMPLED_ROWS = 2048  # Enough for a median and a quantile.
_BULK = 0.95  # The radius that holds this share of the mass is the cloud's reach.
_FAR, _FEW, _FEW_ROWS = 8, 0.01, 5  # In reaches. If more than a few rows are there, they are data.
_ABSURD = 100  # In reaches. Rows out there are far however many they are.
_SAFE = 9  # In variances: by the figures above, a far row's squared radius is over ten.


def far_rows(
    points: Tensor, weights: Tensor, squared_radii: Tensor, mean: Tensor, variance: float
) -> Tensor:
    """The far ones of (n, d) points that have weight; `squared_radii` are about `mean`."""
    none = torch.zeros(0, dtype=torch.long, device=points.device)
    if float(squared_radii.max()) <= _SAFE * variance:
        return none
    count = min(int(weights.count_nonzero()), _SAMPLED_ROWS)
    if count < _FEWEST_ROWS:
        return none
    # One row from each equal share of the mass.
    offsets = torch.rand(count, dtype=torch.float64, generator=stream("far rows"))
    totals = weights.cpu().cumsum(0)
    rows = torch.searchsorted(totals, (torch.arange(count) + offsets) / count * totals[-1])
    sample = points[rows.clamp_max(len(points) - 1).to(points.device)].double()
    centre = median_row(sample)
    reach = float((sample - centre).norm(dim=1).sort().values[int(_BULK * count) - 1])
    # By the triangle inequality, only these can be far.
    suspects = squared_radii.sqrt() + (mean - centre).norm() > _FAR * reach
    if not reach or not len(rows := (suspects & (weights > 0)).nonzero()[:, 0]):
        return none
    parts = [(points[part].double() - centre).norm(dim=1) for part in rows.split(_SAMPLED_ROWS)]
    reaches = torch.cat(parts) / reach
    far = rows[reaches > _FAR]
    few = len(far) <= _FEW_ROWS or float(weights[far].sum()) <= _FEW * (1 + 1e-9)
    return far if few else rows[reaches > _ABSURD]
