"""Small samples of a cloud, and their clusters. They are on the CPU, where sums are repeatable."""

import warnings

import torch
from torch import Tensor

from lot.geometry.measures import PointCloud
from lot.geometry.sampler import distinct_rows


def distinct_sample(cloud: PointCloud, count: int, generator: torch.Generator) -> Tensor:
    """Up to `count` different points in float64, drawn by weight, in a random order."""
    points = cloud.points[distinct_rows(cloud.whole(), count, generator)].cpu().double()
    points = points.unique(dim=0)
    return points[torch.randperm(len(points), generator=generator)]


def squared_distances(x: Tensor, y: Tensor) -> Tensor:
    """(n, m), between points that lie near the origin."""
    norms = x.square().sum(1, keepdim=True) + y.square().sum(1)
    return norms.addmm_(x, y.T, alpha=-2).clamp_min_(0)


def cluster_centres(points: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Those of k-means. Its seeding favours far points, so that a rare type gets a cluster."""
    from scipy.cluster.vq import kmeans2

    seed = int(torch.randint(1 << 31, (), generator=generator))
    with warnings.catch_warnings(action="ignore"):  # It warns of the empty ones, which go.
        centres, members = kmeans2(points.numpy(), count, minit="++", seed=seed)
    return torch.from_numpy(centres)[torch.from_numpy(members).long().unique()]
