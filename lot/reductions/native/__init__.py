"""The fused pass for CPUs: a small C library that is built at install time, if it can be."""

import ctypes
import functools
import math
import os
import shutil
from ctypes import c_double, c_int64, c_void_p
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lot.geometry.regularizers import Entropy
from lot.geometry.tile_writers import Fusible
from lot.reductions.sums import NEGLIGIBLE, Entries, Sums

PATHS = ("portable", "avx2", "avx512", "neon")  # Of those that run, the last is the best.
_INTERFACE = 6  # As in pass.h.
DENSE_MEMORY = 8  # As MEMORY in dense.h.
_EXPONENTIAL, _RECTIFIED, _LARGEST, _TOP = range(4)
_MOST_RESULTS, _LEAST_ENTRIES = 8, 1 << 17  # Each thread of a product has its own of both.
_KEYS = ("row_keys", "column_keys")
_DONE, _NO_MEMORY = 0, 1
_MOST_DIMENSIONS, _MOST_VALUES = 1024, 128  # Past these, torch's own products are as fast.


def c_fields(*groups: tuple[Any, str]) -> list[tuple[str, Any]]:
    return [(name, kind) for kind, names in groups for name in names.split()]


class Pass(ctypes.Structure):
    """The structure of that name in pass.h."""

    _fields_ = c_fields(
        (c_int64, "n m d form k rule path threads"),
        (c_double, "unit seconds negligible"),
        (c_void_p, "team left right row_terms column_terms row_weights column_weights values"),
        (c_void_p, "row_sums column_sums value_sums details best where"),
        (c_int64, "first_row first_column"),
        (c_void_p, "row_rates column_rates row_keys column_keys"),
        (c_int64, "room listed"),
        (c_void_p, "listed_rows listed_columns listed_densities route cell_starts"),
        (c_int64, "compensated"),
    )


class Routed(NamedTuple):
    """The route of a pass in pass.h. `chances` writes their logarithms to the base 2."""

    chances: Fusible
    keys: tuple[Tensor, Tensor]
    starts: Tensor
    compensated: bool


class Dense(ctypes.Structure):
    """The structure of that name in dense.h."""

    _fields_ = c_fields(
        (c_int64, "n m path most_sweeps patience retreats squared"),
        (
            c_double,
            "tol seconds drift max_stretch max_move rounding progress reach row_ratio column_ratio",
        ),
        (c_void_p, "t a b row_logs column_logs u v excess history"),
        (c_double, "error"),
        (c_int64, "sweeps"),
    )


class DenseResult(NamedTuple):
    """The results that dense.h describes."""

    u: Tensor
    v: Tensor
    excess: Tensor
    error: float
    history: list[list[float]]


def _why_unbuilt() -> str:
    names = (os.environ.get("CC", "").partition(" ")[0], "cc", "gcc", "clang")
    if compiler := next(filter(None, map(shutil.which, filter(None, names))), None):
        remedy = "install lot again with pip install --verbose, which shows any compiler error"
        return f"it was not built, though there is a C compiler at {compiler}; {remedy}"
    return "it was not built; install a C compiler, then install lot again"


@functools.cache
def library() -> ctypes.CDLL:
    """The built library. An OSError says why there is none."""
    files = (Path(__file__).with_name(f"_pass{suffix}") for suffix in EXTENSION_SUFFIXES)
    if (file := next(filter(Path.exists, files), None)) is None:
        raise OSError(_why_unbuilt())
    found = ctypes.CDLL(str(file))
    if found.lot_interface() != _INTERFACE:
        raise OSError("it was built from other sources; install lot again")
    return found


@functools.cache
def _torchs_team() -> int | None:
    """Torch's own OpenMP threads. They spin after each of its calls, and would slow any others."""
    try:
        return ctypes.cast(ctypes.CDLL(torch._C.__file__).GOMP_parallel, c_void_p).value
    except (OSError, AttributeError):
        return None


def require_memory(status: int) -> None:
    if status == _NO_MEMORY:
        raise MemoryError("there is no memory left for a pass over the pairs")


class Native:
    """Runs blocks through the library, which holds no GIL. False means that torch must do one."""

    def __init__(self, path: str | None = None, loaded: ctypes.CDLL | None = None) -> None:
        self.library = loaded or library()
        self.paths = [name for place, name in enumerate(PATHS) if self.library.lot_can_run(place)]
        if path is not None and path not in self.paths:
            raise OSError(f"this processor lacks {path}")
        self.path = PATHS.index(path or self.paths[-1])
        self.name, self.team = f"native {PATHS[self.path]}", _torchs_team()

    def takes(self, dim: int, values: int = 0) -> bool:
        return dim <= _MOST_DIMENSIONS and values <= _MOST_VALUES

    def _pass(self, block: Fusible, arrays: dict[str, Tensor | None], **numbers: float) -> Pass:
        """It points into `arrays`, to which the block's own are added."""
        names = ("left", "right", "row_terms", "column_terms")
        arrays |= {name: getattr(block, name).contiguous() for name in names}
        places = {name: one.data_ptr() for name, one in arrays.items() if one is not None}
        (n, d), m, threads = block.left.shape, len(block.right), torch.get_num_threads()
        fixed = {"path": self.path, "threads": threads, "team": self.team}
        return Pass(n, m, d, block.form, **fixed, **numbers, **places)

    def _run(
        self,
        block: Fusible,
        arrays: dict[str, Tensor | None],
        routed: Routed | None,
        **numbers: float,
    ) -> int | None:
        """The number of pairs listed, or None if the block holds a NaN and was not touched."""
        work = self._pass(block, arrays, **numbers)
        if routed:
            keys: dict[str, Tensor | None] = dict(zip(_KEYS, routed.keys, strict=True))
            route = self._pass(routed.chances, keys, unit=1.0)
            work.route, work.cell_starts = ctypes.addressof(route), routed.starts.data_ptr()
            work.compensated = routed.compensated
        require_memory(status := self.library.lot_pass(ctypes.byref(work)))
        return work.listed if status == _DONE else None

    def add(self, block: Fusible, sums: Sums, seconds: float, routed: Routed | None = None) -> bool:
        exponential, count = type(sums.regularizer) is Entropy, len(sums.rows)
        unit = 1 / math.log(2) / sums.regularizer.gain if exponential else 1.0
        details = sums.rows.new_zeros(count, 3) if sums.details else None
        before = sums.rows.clone() if sums.details else sums.rows
        arrays = {"row_weights": sums.a, "column_weights": sums.b, "values": sums.values}
        arrays |= {"row_sums": sums.rows, "column_sums": sums.columns}
        arrays |= {"value_sums": sums.moments, "details": details}
        width = min(sums.room, len(sums.b)) if sums.sampling else 0
        if sums.sampling:
            (row_rates, row_keys), (column_rates, column_keys) = sums.sampling
            room = Entries(*(one.new_empty(count * width) for one in (row_keys, row_keys, sums.b)))
            arrays |= {"row_rates": row_rates, "column_rates": column_rates}
            arrays |= {"row_keys": row_keys, "column_keys": column_keys}
            names = ("listed_rows", "listed_columns", "listed_densities")
            arrays |= dict(zip(names, room, strict=True))
        listed = self._run(
            block,
            arrays,
            routed,
            rule=_EXPONENTIAL if exponential else _RECTIFIED,
            k=0 if sums.values is None else sums.values.shape[1],
            unit=unit,
            seconds=seconds,
            negligible=NEGLIGIBLE,
            room=width,
            first_row=sums.corner[0],
            first_column=sums.corner[1],
        )
        if listed:
            sums.entries.append(Entries(*(one[:listed].clone() for one in room)))
        if listed is not None and details is not None:
            sums.add_details(details, sums.rows - before, unit)
        return listed is not None

    def solve_dense(
        self,
        t: Tensor,
        a: Tensor,
        b: Tensor,
        *,
        most_sweeps: int,
        logs: tuple[Tensor, Tensor] | None = None,
        **settings: float,
    ) -> DenseResult:
        n, m = t.shape
        u, v, excess, history = (
            a.new_zeros(n),
            a.new_zeros(m),
            a.new_zeros(m),
            a.new_empty(most_sweeps, 2),
        )
        arrays = {"t": t, "a": a.contiguous(), "b": b.contiguous()}
        row_logs, column_logs = logs or (a.new_zeros(n), a.new_zeros(m))
        arrays |= {"row_logs": row_logs.contiguous(), "column_logs": column_logs.contiguous()}
        arrays |= {"u": u, "v": v, "excess": excess, "history": history}
        places = {name: one.data_ptr() for name, one in arrays.items()}
        work = Dense(n, m, self.path, most_sweeps, **settings, **places)
        require_memory(self.library.lot_solve_dense(ctypes.byref(work)))
        return DenseResult(u, v, excess, work.error, history[: work.sweeps].tolist())

    def multiplied(self, parts: list[Entries], vector: Tensor, length: int) -> Tensor:
        count = sum(len(part.values) for part in parts)
        threads = max(1, min(torch.get_num_threads(), _MOST_RESULTS, count // _LEAST_ENTRIES))
        results = vector.new_zeros(threads, length)
        for part in parts:
            places = (c_void_p(one.data_ptr()) for one in (*part, vector, results))
            sizes = map(c_int64, (len(part.values), threads, length))
            self.library.lot_multiply(*sizes, *places, c_void_p(self.team))
        return results.sum(0)

    def search(
        self,
        block: Fusible,
        best: Tensor,
        where: Tensor | None,
        first_column: int,
        seconds: float,
        routed: Routed | None = None,
    ) -> bool:
        """Update each row's largest slacks, (n, k) in falling order, and their columns."""
        rule, arrays = _LARGEST if where is None else _TOP, {"best": best, "where": where}
        numbers = {"k": best.shape[1], "first_column": first_column, "seconds": seconds}
        return self._run(block, arrays, routed, rule=rule, unit=1.0, **numbers) is not None
