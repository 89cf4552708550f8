"""What a map trains on: setting points aside to judge it by, and making more from the rest."""

import torch
from torch import Tensor

from lot.geometry.measures import PointCloud
from lot.geometry.randomness import stream
from lot.reductions.tiles import nearest_neighbours

_FEWEST_POINTS = 300  # With fewer, each point is worth more in training than in a noisy score.
_HELD_ONE_IN, _MOST_HELD_OUT = 10, 8192  # Enough for a steady score, at little loss to training.
_HEAVY = 0.01  # A row with this share of the mass is too important to hold out.
_NEIGHBOURS, _JITTER = 8, 0.4  # Copies fill the gaps between close points, and a little around.


def split(cloud: PointCloud, seed: int) -> tuple[PointCloud, Tensor]:
    """The cloud with up to a tenth of its rows given no weight, and those rows.

    The rows depend on the seed and the cloud's size alone, so every stage holds out the same.
    Rows that are heavy on their own stay in training.
    """
    count = min(len(cloud) // _HELD_ONE_IN, _MOST_HELD_OUT) if len(cloud) >= _FEWEST_POINTS else 0
    rows = torch.randint(len(cloud), (count,), generator=stream(seed, "holdout")).unique()
    rows = rows.to(cloud.device)
    weights = cloud.weights[rows]
    rows = rows[(weights > 0) & (weights < _HEAVY)]
    if not len(rows):
        return cloud, rows
    return cloud.reweighted(cloud.weights.index_fill(0, rows, 0)), rows


def jittered(cloud: PointCloud, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """`count` new points, each part of the way to a neighbour plus noise, and their first rows."""
    near = nearest_neighbours(cloud.points, cloud.points, _NEIGHBOURS + 1)[:, 1:]
    starts, _, rows = cloud.draw(count, generator)
    assert rows is not None
    choices = torch.randint(_NEIGHBOURS, (count,), generator=generator).to(cloud.device)
    steps = cloud.points[near[rows, choices]] - starts
    shares = torch.rand(count, 1, generator=generator).to(steps)
    noise = torch.randn(steps.shape, generator=generator).to(steps)
    return starts + shares * steps + _JITTER * steps.abs().mean(1, keepdim=True) * noise, rows
