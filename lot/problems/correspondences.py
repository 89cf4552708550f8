"""What is known of which rows of two spaces correspond: shared columns, labels and groups."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from lot.geometry.classes import without_class
from lot.geometry.measures import PointCloud
from lot.geometry.names import matched
from lot.problems.labels import known_classes
from lot.problems.masks import Groups
from lot.problems.quadratic import RANDOM_COST, Moments, Space


def read_shared(shared: Any, clouds: tuple[PointCloud, PointCloud]) -> tuple[Tensor, Tensor]:
    """Both sides' shared columns, in a unit in which a random pair has the usual cost."""
    if shared is None:
        a, b = (torch.zeros(len(cloud), 0, dtype=torch.float64) for cloud in clouds)
        return a, b
    if not isinstance(shared, tuple | list) or len(shared) != 2:
        raise ValueError(
            "shared must be a pair: the source's table of those columns, and the target's"
        )
    first, second = map(_shared_of, shared, clouds, ("the source", "the target"))
    if first.dim != second.dim:
        found = f"the source has {first.dim} shared columns and the target has {second.dim}"
        raise ValueError(f"{found}; they must be the same ones")
    if first.columns and second.columns:
        if sorted(first.columns) != sorted(second.columns):
            found = f"the source shares {list(first.columns)} and the target {list(second.columns)}"
            raise ValueError(f"{found}; rename them, or give .to_numpy() to match by position")
        second = second.with_points(
            second.points[:, list(map(second.columns.index, first.columns))]
        )
    if not (first.variance and second.variance):
        raise ValueError("the shared columns are constant on one side, so they match nothing")
    centre = (first.mean + second.mean) / 2
    unit = ((first.variance + second.variance) / RANDOM_COST) ** 0.5
    return (first.points - centre) / unit, (second.points - centre) / unit


def _shared_of(table: Any, cloud: PointCloud, owner: str) -> PointCloud:
    table = matched(table, cloud.row_names, what="the shared columns", owner=owner)
    columns = PointCloud(table, name=f"{owner}'s table of shared columns").to(torch.device("cpu"))
    if len(columns) != len(cloud):
        raise ValueError(
            f"{owner} has {len(cloud)} rows, but its shared columns have {len(columns)}"
        )
    return columns.reweighted(cloud.weights.cpu())


def anchors_of(
    spaces: tuple[Space, Space],
    *,
    labelled: tuple[PointCloud, PointCloud] | None,
    groups: Groups | None,
) -> Moments | None:
    """The centroids of the classes and groups that both sides have, as pairs that match.

    A row's distances to those then tell it apart, so a few labels reach every row.
    """
    numberings = [] if groups is None else [(groups.source, groups.target)]
    if labelled:
        numberings.append(class_numbers(*labelled))
    centroids = []
    for numbers in numberings:
        count = 1 + max(int(side.max()) for side in numbers)
        f, g = (centroids_of(*side, count) for side in zip(spaces, numbers, strict=True))
        on_both = f.isfinite().all(1) & g.isfinite().all(1)
        centroids.append((f[on_both], g[on_both]))
    if not sum(len(f) for f, _ in centroids):
        return None
    return Moments.of_pairs(*(torch.cat(side) for side in zip(*centroids, strict=True)))


def class_numbers(source: PointCloud, target: PointCloud) -> tuple[Tensor, Tensor]:
    """Each row's place among the source's classes, or -1."""
    assert source.labels is not None
    if not (known := ~without_class(source.labels)).any():
        raise ValueError("every label of the source is missing")
    first = np.full(len(source), -1)
    first[known] = np.unique(source.labels[known], return_inverse=True)[1]
    scores = known_classes(source, target).cpu()
    return torch.from_numpy(first), torch.where(scores.any(1), scores.argmax(1), -1)


def centroids_of(space: Space, numbers: Tensor, count: int) -> Tensor:
    """NaN for a number that no row with mass has."""
    known = numbers >= 0
    weighted = space.coordinates[known] * space.weights[known, None]
    sums = weighted.new_zeros(count, weighted.shape[1]).index_add_(0, numbers[known], weighted)
    return sums / sums[:, :1]  # The first coordinate is 1, so its sum is the mass.
