"""The C library's network simplex, whose tree lives in NumPy arrays between its calls."""

import ctypes
from ctypes import c_double, c_int64, c_void_p

import numpy as np

from lot.reductions.native import Native, c_fields, require_memory

_NODE = np.dtype([("parent", "i4"), ("size", "i4"), ("flow", "i8"), ("cost", "f8")])
_ARC = np.dtype([("tail", "i4"), ("head", "i4"), ("cost", "f8")])
_WORK_AT_ONCE = 1 << 25  # About a quarter of a second, after which Python has its turn.


class Simplex(ctypes.Structure):
    """The structure of that name in simplex.h."""

    _fields_ = c_fields(
        (c_int64, "n m count most_work work"),
        (c_double, "tolerance rounding"),
        (c_void_p, "nodes next previous potentials arcs matrix"),
    )


class SpanningTree:
    """A basis for the whole, positive (n,) supplies and (m,) demands.

    At first the root takes every supply and meets every demand. simplex.h explains the rest.
    """

    def __init__(
        self,
        native: Native,
        supplies: np.ndarray,
        demands: np.ndarray,
        *,
        tolerance: float,
        rounding: float,
    ) -> None:
        self._library, self._n = native.library, len(supplies)
        self._root = root = len(supplies) + len(demands)
        self._nodes = np.zeros(root + 1, _NODE)
        self._nodes["parent"], self._nodes["size"] = root, 1
        self._nodes["size"][root] = root + 1
        self._nodes["flow"][:root] = np.concatenate([supplies, demands])
        ring = np.arange(-1, root + 2, dtype=np.int32) % (root + 1)
        self._arrays: dict[str, np.ndarray] = {
            "nodes": self._nodes,
            "next": ring[2:].copy(),
            "previous": ring[:-2].copy(),
            "potentials": np.zeros(root + 1),
        }
        self._settings = {"tolerance": tolerance, "rounding": rounding, "most_work": _WORK_AT_ONCE}

    def offer(
        self,
        root_costs: np.ndarray,
        *,
        arcs: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None,
        matrix: np.ndarray | None = None,
    ) -> None:
        """Set the costs of the n + m arcs at the root, and the other arcs that may enter.

        Those are rows, columns and costs, or a float64 matrix of all costs.
        """
        n, root = self._n, self._root
        hanging = self._nodes["parent"][:root] == root
        self._nodes["cost"][:root][hanging] = root_costs[hanging]
        listed = np.empty(root + (len(arcs[0]) if arcs else 0), _ARC)
        listed["tail"][:n], listed["head"][:n] = np.arange(n), root
        listed["tail"][n:root], listed["head"][n:root] = root, np.arange(n, root)
        listed["cost"][:root] = root_costs
        if arcs:
            others = listed[root:]
            others["tail"], others["head"], others["cost"] = arcs[0], arcs[1] + n, arcs[2]
        self._arrays["arcs"] = listed
        if matrix is not None:
            self._arrays["matrix"] = np.ascontiguousarray(matrix)

    def pivot(self) -> bool:
        """Improve the tree for a while. Returns whether it is now optimal."""
        places = {name: one.ctypes.data for name, one in self._arrays.items()}
        sizes = (self._n, self._root - self._n, len(self._arrays["arcs"]))
        status = self._library.lot_simplex(
            ctypes.byref(Simplex(*sizes, **self._settings, **places))
        )
        require_memory(status)
        return not status

    @property
    def potentials(self) -> tuple[np.ndarray, np.ndarray]:
        found = self._arrays["potentials"]
        return found[: self._n].copy(), -found[self._n : self._root]

    @property
    def flows(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows, columns and masses of the arcs that carry some, without those at the root."""
        nodes = self._nodes[: self._root]
        own = ((nodes["parent"] != self._root) & (nodes["flow"] > 0)).nonzero()[0]
        parents = nodes["parent"][own]
        return np.minimum(own, parents), np.maximum(own, parents) - self._n, nodes["flow"][own]
