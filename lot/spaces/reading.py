"""From what a user gives as a side's geometry to a `Geometry`."""

from typing import Any

import torch

from lot.geometry.arrays import ArrayKind, ArrayLike, as_tensor, is_sparse
from lot.geometry.costs import COSTS
from lot.geometry.measures import PointCloud
from lot.geometry.names import Names, matched_table, row_names
from lot.spaces.geometries import Geometry, Matrix, Metric, Ranks

AUTO, PRECOMPUTED = "auto", "precomputed"
GEOMETRIES = (AUTO, *COSTS, "ranks", "graph", PRECOMPUTED)


def is_named(geometry: Any, name: str) -> bool:
    return isinstance(geometry, str) and geometry == name


def numbered_rows(matrix: Any, weights: ArrayLike, labels: ArrayLike, owner: str) -> PointCloud:
    """The side that has only a matrix. Each point is then the number of its row."""
    count = matrix.shape[0] if hasattr(matrix, "shape") else len(matrix)
    numbers: Any = torch.arange(count, dtype=torch.float64)
    if (names := row_names(matrix)) is not None:
        import pandas as pd

        numbers = pd.Series(numbers.numpy(), index=list(names))
    cloud = PointCloud(numbers, weights, labels, name=owner)
    if not isinstance(matrix, torch.Tensor):
        cloud.kind = ArrayKind.of(cloud.points.numpy(), cloud.points)
    return cloud


def with_unit_rows(cloud: PointCloud) -> PointCloud:
    lengths = torch.linalg.vector_norm(cloud.points, dim=1, keepdim=True, dtype=torch.float64)
    return cloud.with_points(cloud.points / lengths.masked_fill(lengths == 0, 1))


def read_geometry(given: Any, cloud: PointCloud, owner: str, *, neighbours: int) -> Geometry:
    """`given` is a name, a dense matrix of distances or a sparse one of edges."""
    if not isinstance(given, str):
        geometry = _of_matrix(given, cloud.row_names, owner)
        if (count := len(geometry.remoteness())) != len(cloud):
            raise ValueError(f"{owner} has {len(cloud)} rows, but its distances have {count}")
        return geometry
    if given not in GEOMETRIES:
        known = f"{', '.join(GEOMETRIES)}, or a matrix of distances"
        raise ValueError(f"unknown geometry {given!r}; choose from {known}")
    if given == "ranks":
        return Ranks(cloud)
    if given == "graph":
        from lot.spaces.graphs import Graph

        return Graph.of_neighbours(cloud, owner, neighbours=neighbours)
    return Metric(cloud, COSTS[given](), given)


def _of_matrix(matrix: Any, names: Names, owner: str) -> Geometry:
    if is_sparse(matrix) and not isinstance(matrix, torch.Tensor):
        from lot.spaces.graphs import Graph

        return Graph.of_matrix(matrix, owner)
    what = f"the distance matrix of {owner}"
    if isinstance(matrix, torch.Tensor) and matrix.layout != torch.strided:
        raise ValueError(f"{what} must be dense; give a graph as a sparse matrix of SciPy's")
    return Matrix(as_tensor(matched_table(matrix, names, names, what=what), what).cpu(), owner)
