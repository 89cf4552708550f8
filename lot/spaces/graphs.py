"""The lengths of the shortest paths in a graph of neighbours."""

from typing import Any

import numpy as np
import torch
from scipy.sparse import coo_array, csgraph, csr_array
from torch import Tensor

from lot.geometry.measures import PointCloud
from lot.reductions.tiles import nearest_neighbours
from lot.spaces.geometries import Distances, Geometry, Sample


class Graph(Geometry):
    """A connected graph, whose edges may be walked either way.

    Args:
        edges: Their lengths, between the nodes.
        nodes: Each row's node, (n,).
        remoteness: As in `Geometry`.
        max_walked_nodes: Each landmark takes a walk over all nodes, so large graphs have fewer.
        min_landmarks: But never fewer than these.
    """

    name = "graph"

    def __init__(
        self,
        edges: csr_array,
        nodes: Tensor,
        remoteness: Tensor,
        *,
        note: str = "",
        max_walked_nodes: int = 1 << 21,
        min_landmarks: int = 128,
    ) -> None:
        self.edges, self.nodes, self._remoteness, self.note = edges, nodes, remoteness, note
        affordable = max(min_landmarks, max_walked_nodes // edges.shape[0])
        self.max_landmarks = min(Geometry.max_landmarks, affordable)

    @classmethod
    def of_neighbours(cls, cloud: PointCloud, owner: str, *, neighbours: int) -> "Graph":
        """Each distinct point is joined to its nearest, and any pieces to each other."""
        points, nodes = cloud.points.unique(dim=0, return_inverse=True)
        near = nearest_neighbours(points, points, min(neighbours + 1, len(points)))
        starts, ends = torch.arange(len(points)).repeat_interleave(near.shape[1]), near.flatten()
        edges = _edges(points, starts, ends)
        count, pieces = csgraph.connected_components(edges, directed=False)
        note = ""
        if count > 1:
            note = f"{owner}'s graph fell into {count:,} pieces, which short edges now join"
            edges = edges + _edges(points, *_bridges(points, pieces, owner))
        return cls(edges, nodes, cloud.squared_radii, note=note)

    @classmethod
    def of_matrix(cls, matrix: Any, owner: str) -> "Graph":
        """From a sparse matrix of SciPy's, whose entries are the lengths of the edges."""
        edges, what = csr_array(matrix, dtype=np.float64), f"the graph of {owner}"
        if edges.shape[0] != edges.shape[1]:
            raise ValueError(f"{what} must be a square matrix, not {edges.shape}")
        if not (np.isfinite(edges.data) & (edges.data >= 0)).all():
            raise ValueError(f"{what} has an edge whose length is negative, infinite or NaN")
        count, pieces = csgraph.connected_components(edges, directed=False)
        if count > 1:
            found = f"no path leads from row 0 to row {(pieces != pieces[0]).argmax()}"
            raise ValueError(
                f"{what} falls into {count:,} pieces: {found} (counted from 0); add edges between "
                "them, or give the points with geometry='graph', which joins its pieces"
            )
        # The lengths of a node's edges and of its neighbours' tell nearly all nodes apart.
        both_ways = edges.maximum(edges.T)
        remoteness = torch.from_numpy(both_ways @ (both_ways @ both_ways.sum(1)))
        return cls(edges, torch.arange(len(remoteness)), remoteness)

    def remoteness(self) -> Tensor:
        return self._remoteness

    def to_landmarks(self, landmarks: Sample) -> Distances:
        starts = self.nodes[landmarks.rows].numpy()
        paths = torch.from_numpy(csgraph.dijkstra(self.edges, directed=False, indices=starts))
        return lambda rows: paths[:, self.nodes[rows]].T


def _edges(points: Tensor, starts: Tensor, ends: Tensor, *, block: int = 1 << 14) -> csr_array:
    lengths = [
        torch.linalg.vector_norm(points[first].double() - points[second].double(), dim=1)
        for first, second in zip(starts.split(block), ends.split(block), strict=True)
    ]
    entries = (torch.cat(lengths).numpy(), (starts.numpy(), ends.numpy()))
    return coo_array(entries, shape=(len(points), len(points))).tocsr()


def _bridges(
    points: Tensor, pieces: np.ndarray, owner: str, *, max_points: int = 2048
) -> tuple[Tensor, Tensor]:
    """The edges between pieces in the shortest tree through a sample that has some of each."""
    firsts = np.unique(pieces, return_index=True)[1]
    if len(firsts) > max_points:
        raise ValueError(f"{owner}'s graph falls into {len(firsts):,} pieces; raise neighbours")
    rows = np.union1d(firsts, np.arange(0, len(points), 1 + len(points) // max_points))
    chosen = points[rows].double()
    lengths = torch.cdist(chosen - chosen[0], chosen - chosen[0]).numpy()
    # SciPy reads a length of about 0 as no edge.
    apart = pieces[rows, None] != pieces[rows]
    starts, ends = csgraph.minimum_spanning_tree(1 + apart * lengths / lengths.max()).nonzero()
    kept = apart[starts, ends]
    return torch.from_numpy(rows[starts[kept]]), torch.from_numpy(rows[ends[kept]])
