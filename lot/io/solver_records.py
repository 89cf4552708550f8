"""Built-in solvers as plain values, so that a checkpoint names them without running code."""

from dataclasses import fields
from typing import Any

from lot.io.archive import Record, Writer, as_network
from lot.reductions.partition import Partitioner
from lot.reductions.skipping import Skipping
from lot.solvers.cells import Quantizer
from lot.solvers.continuous import ContinuousSolver
from lot.solvers.exact.generation import ColumnGeneration
from lot.solvers.exact.solver import Exact
from lot.solvers.linear.checked_pass import CheckedPass
from lot.solvers.linear.far_rows import FarRows
from lot.solvers.linear.gap_repair import GapRepair
from lot.solvers.linear.local_blocks import LocalBlocks
from lot.solvers.linear.mending import Mending
from lot.solvers.linear.multiscale import Multiscale
from lot.solvers.linear.sinkhorn import Sinkhorn
from lot.solvers.linear.sparse import SparseSinkhorn
from lot.solvers.linear.sparse_model import SparseModel
from lot.solvers.linear.sparse_start import SampledStart
from lot.solvers.linear.tails import Tails
from lot.solvers.sinkhorn.loop import SinkhornLoop
from lot.solvers.stochastic.dual import DualAscent
from lot.solvers.stochastic.mixture import MixtureFit
from lot.solvers.stochastic.semidiscrete import SemiDiscreteAscent
from lot.solvers.stochastic.semidual import SemiDualAscent
from lot.solvers.stochastic.steps import StepRule

_SOLVERS = (
    Sinkhorn,
    Multiscale,
    SparseSinkhorn,
    DualAscent,
    SemiDiscreteAscent,
    SemiDualAscent,
    ContinuousSolver,
    Exact,
    FarRows,
    GapRepair,
)
_SETTINGS = (
    SinkhornLoop,
    SparseModel,
    Tails,
    LocalBlocks,
    CheckedPass,
    SampledStart,
    Mending,
    Skipping,
    Partitioner,
    Quantizer,
    StepRule,
    MixtureFit,
    ColumnGeneration,
)
_KINDS: dict[str, Any] = {kind.__name__: kind for kind in (*_SOLVERS, *_SETTINGS)}


def argument_record(part: Any) -> str | Record:
    """A built-in solver, cost, regularizer or architecture. Any other part raises `NotBuiltIn`."""
    if type(part) not in _KINDS.values():
        return Writer(own_parts=False).argument(part)
    given = ((field, getattr(part, field.name)) for field in fields(part))
    changed = {field.name: value for field, value in given if value != field.default}
    plain = (bool, int, float, tuple, type(None))
    settings = {
        name: value if type(value) in plain else argument_record(value)
        for name, value in changed.items()
    }
    return {"solver": type(part).__name__, "settings": settings}


def as_solver(given: Any) -> Any:
    """An argument that names a solver, which may have come back from a checkpoint."""
    if not (type(given) is dict and "solver" in given):
        return as_network(given)
    settings = {name: as_solver(value) for name, value in given["settings"].items()}
    return _KINDS[given["solver"]](**settings)
