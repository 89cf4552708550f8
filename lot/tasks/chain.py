"""Transport through time."""

import math
import os
import warnings
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lot.geometry.arrays import ArrayKind, as_tensor, column_names
from lot.geometry.classes import stored_labels
from lot.geometry.costs import CostLike
from lot.geometry.devices import made_current, working_device
from lot.geometry.measures import PointCloud, normalized
from lot.geometry.names import matched, row_names
from lot.geometry.validation import require_positive
from lot.problems.times import times_of
from lot.reductions.meter import Shown, metered, turn_to
from lot.reductions.workers import sharing_work
from lot.results.batched_rows import BatchedRows, is_anndata
from lot.results.chain import Chain
from lot.results.layout import Layout, standardized
from lot.results.parts import warnings_about_parts
from lot.results.plan import Plan
from lot.solvers.base import Solver
from lot.solvers.budget import Budget, Deadline
from lot.solvers.options import Options, Shares
from lot.solvers.posing import pose
from lot.solvers.running import solve_posed

_CALLER = 3  # The frames from a warning up to the user's line.
_MOST_CLASSES = 1000  # A column with more values holds names or measurements.
_MOST_LONE_TIMES = 20  # More times with one row each are a continuous time.


@torch.inference_mode(False)
def chain(
    x: Any,
    times: Any,
    *,
    growth: Any = None,
    shares: Shares = "fixed",
    columns: Sequence[str] | None = None,
    obsm: str | None = None,
    layer: str | None = None,
    arcsinh: float | None = None,
    standardize: bool = False,
    epsilon: float | None = None,
    cost: CostLike = "sqeuclidean",
    source_penalty: float | None = None,
    target_penalty: float | None = None,
    solver: str | Solver = "auto",
    tol: float = 0.01,
    max_seconds: float | None = None,
    seed: int = 0,
    device: str | torch.device | None = None,
    progress: Shown = "auto",
) -> Chain:
    """Solve the plan between each two neighbouring times of one population.

    The arguments that are not listed here are those of `solve`, and hold for every plan.

    Args:
        x: (n, ...) rows, as an array, a DataFrame or an AnnData; or a list of tables, one a time.
        times: (n,) times, or the name of the column or of the key of `obs` with them; or one for
            each table. They are numbers, text that has one, such as "day 3", or an ordered
            categorical of stages, which then lie one unit of time apart.
        growth: (n,) factors by which each row's descendants multiply in one unit of time, or the
            name of their column. 1 is no change, and a rate r of births less deaths gives exp(r).
        shares: "free" if types grow or shrink by unknown rates. Their rows then keep to their type.
        columns: A DataFrame's features; by default all its numeric columns that have no other job.
        obsm: An AnnData's embedding to take; by default `X_pca` if it has one, and else `X`.
        layer: A layer to take instead.
        arcsinh: Work on arcsinh(x / this), as is usual in cytometry. Results keep the units of x.
        standardize: Work on columns that have the variance 1 over all times together.

    Example:
        >>> series = chain([[0.0], [5.0], [6.0], [1.0]], [0, 0, 1, 1], epsilon=0.1)
        >>> series.transitions(["a", "b", "b", "a"]).round(2).to_numpy().tolist()
        [[0.5, 0.0], [0.0, 0.5]]
    """
    require_positive(max_seconds=max_seconds, arcsinh=arcsinh)
    deadline = Deadline(max_seconds or math.inf)
    options = Options(
        epsilon=epsilon,
        cost=cost,
        source_penalty=source_penalty,
        target_penalty=target_penalty,
        solver=solver,
        tol=tol,
        shares=shares,
    )
    x, times = _stacked(x, times)
    names = None if columns is None else tuple(map(str, columns))
    layout = Layout(names, obsm=obsm, layer=layer, cofactor=arcsinh)
    growth, growth_columns = _growth_in(x, growth)
    table = BatchedRows.read(x, times, layout, is_new=True, noun="time", other_jobs=growth_columns)
    named = times_of(list(table.batches), _column_of(x, times))
    rows = _rows_by_time(table, named)
    whole, layout = _whole_cloud(table), table.layout
    if standardize:
        scaled, layout = standardized(whole, layout, "the table", seed=None)
        whole = scaled.reference
    clouds = {time: whole.part(members) for time, members in rows.items()}
    factors = None if growth is None else _growth_factors(growth, whole)

    plans, where = [], working_device(whole.device if device is None else device)
    with metered("chain", progress), made_current(where), sharing_work(False):
        for done, (start, end) in enumerate(pairwise(clouds)):
            turn_to(step := f"{start:g} to {end:g}")
            seconds = deadline.remaining() / (len(clouds) - 1 - done)
            budget, source = (
                Budget(tol=tol, seed=int(seed), deadline=Deadline(seconds)),
                clouds[start],
            )
            try:
                if factors is not None:
                    source = source.reweighted(_grown(factors[rows[start]], end - start))
                posed = pose(source, clouds[end], options)
            except ValueError as error:
                raise ValueError(f"from the time {step}, {error}") from None
            solution = solve_posed(posed, options, budget, start=None, device=where)
            plans.append(Plan.of(solution, whole.kind, layouts=(layout,) * 2, recipe=posed.recipe))
        found = Chain(
            times=list(rows),
            plans=plans,
            rows=list(rows.values()),
            row_names=whole.row_names,
            annotations=_annotations(table),
            named_times=dict(sorted(named.items(), key=lambda pair: pair[1])),
            as_frame=column_names(x) is not None,
        )
        doubts = warnings_about_parts(plans, found.verdict["advice"])
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=_CALLER)
    return found


def _stacked(x: Any, times: Any) -> tuple[Any, Any]:
    """One table and each row's time, also from a list of tables."""
    if isinstance(x, str | os.PathLike):
        raise TypeError("x is a path; read the file first, or use the command lot chain")
    if not (isinstance(x, list | tuple) and len(x) and np.ndim(x[0]) > 1):
        return x, times
    if any(map(is_anndata, x)):
        raise ValueError("x is a list of AnnData; join them with anndata.concat first")
    if np.shape(times) != (len(x),):
        raise ValueError(f"x is a list of {len(x)} tables, so give one time for each")
    if len(shapes := {np.shape(one)[1:] for one in x}) > 1:
        raise ValueError(f"the tables' rows differ in shape: {', '.join(map(str, shapes))}")
    repeated = np.repeat(np.asarray(times), [len(one) for one in x])
    if all(column_names(one) is not None for one in x):
        import pandas as pd

        if len({frozenset(one.columns) for one in x}) > 1:
            raise ValueError("the tables' columns differ; give each of them the same ones")
        stacked = pd.concat(x)
        return stacked if stacked.index.is_unique else stacked.reset_index(drop=True), repeated
    return torch.cat(list(x)) if isinstance(x[0], Tensor) else np.concatenate(x), repeated


def _column_of(x: Any, values: Any) -> Any:
    """The table's column that they name, or else the values as they are."""
    table = getattr(x, "obs", x)
    is_name = isinstance(values, str) and values in getattr(table, "columns", ())
    return table[values] if is_name else values


def _growth_in(x: Any, growth: Any) -> tuple[Any, list[str]]:
    """The values, and the names of the table's columns that hold them."""
    if isinstance(values := _column_of(x, growth), str):
        raise ValueError(f"the table has no column {growth!r} of growth rates")
    if values is None or column_names(x) is None:
        return values, []
    values = matched(values, row_names(x), what="the growth rates", owner="the table")
    own = as_tensor(values, "the growth rates").numpy(force=True)
    numeric = ((name, one.astype(float)) for name, one in x.items() if one.dtype.kind in "iuf")
    return values, [name for name, one in numeric if np.array_equal(one, own, equal_nan=True)]


def _growth_factors(growth: Any, whole: PointCloud) -> Tensor:
    growth = matched(growth, whole.row_names, what="the growth rates", owner="the table")
    factors = as_tensor(growth, "the growth rates").double().cpu()
    if factors.shape != (len(whole),):
        found = f"the growth rates have the shape {tuple(factors.shape)}"
        raise ValueError(f"the table has {len(whole)} rows, but {found}; give one for each row")
    if (factors < 0).any():
        found = f"row {int(factors.nan_to_num().argmin())} (counted from 0) has a negative growth"
        raise ValueError(f"{found}, but 1 is no change; for births less deaths, give exp of those")
    return factors


def _grown(factors: Tensor, gap: float) -> Tensor:
    """The masses after that time. Only their ratios count, so they cannot overflow."""
    if not factors.isfinite().all():
        raise ValueError("a growth rate is missing or infinite")
    return normalized((factors / (factors.max() or 1)) ** gap, len(factors), "the earlier time")


def _rows_by_time(table: BatchedRows, named: dict[str, float]) -> dict[float, Tensor]:
    parts = defaultdict(list)
    for name, members in table.batches.items():
        parts[named[name]].append(members)
    if len(parts) < 2:
        raise ValueError(f"all rows have the time {next(iter(parts)):g}, but a chain needs two")
    rows = {time: torch.cat(parts[time]).sort().values for time in sorted(parts)}
    if sum(len(members) == 1 for members in rows.values()) > _MOST_LONE_TIMES:
        found = f"the table has {len(rows):,} times, many of them with one row"
        raise ValueError(f"{found}; round a continuous time to a few, each with many rows")
    return rows


def _whole_cloud(table: BatchedRows) -> PointCloud:
    x, points = table.given, table.points
    is_array = not is_anndata(x) and column_names(x) is None
    cloud = PointCloud(points.reshape(np.shape(x)) if is_array else points, name="the table")
    cloud.kind = ArrayKind.of(x, points)
    cloud.columns, cloud.row_names = table.layout.columns, row_names(x)
    return cloud


def _annotations(table: BatchedRows) -> dict[str, np.ndarray]:
    if (names := column_names(frame := getattr(table.given, "obs", table.given))) is None:
        return {}
    features = () if is_anndata(table.given) else table.layout.columns or ()
    columns = ((name, frame.iloc[:, place]) for place, name in enumerate(names))
    return {
        name: stored_labels(column, len(frame), "the table")
        for name, column in columns
        if name not in features
        and column.dtype.kind in "biufO"
        and column.astype(str).nunique() <= _MOST_CLASSES
    }
