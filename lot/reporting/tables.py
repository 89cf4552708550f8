"""What the page says of a transport's data, in the user's own names and units."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from lot.geometry.classes import unlabelled
from lot.geometry.measures import Measure, PointCloud
from lot.geometry.randomness import stream
from lot.reporting.numbers import shown
from lot.results.conditional import Fitted
from lot.results.transport import Transport

_MOST_NUMBERS, _FEWEST_ROWS, _MOST_ROWS = 1 << 20, 1000, 20_000  # Means to about two digits.
_MOST_LINES = 100
_MOST_UNNAMED = 16  # More columns without names are pixels or an embedding.


@dataclass(frozen=True)
class Table:
    title: str
    note: str
    head: list[str]
    rows: list[list[str]]


def sizes(transport: Fitted) -> str:
    def size(measure: Measure) -> str:
        shape = " \N{MULTIPLICATION SIGN} ".join(map(str, measure.shape or (1,)))
        kind = f"{len(measure):,} rows" if isinstance(measure, PointCloud) else "a distribution"
        return f"{kind} of dimension {shape}"

    if not isinstance(transport, Transport):
        source, rows = transport.transports[0].plan.problem.source, len(transport.measured.codes)
        return f"From {size(source)} to {rows:,} rows under {len(transport.transports)} conditions."
    return "From {} to {}.".format(*map(size, transport.plan.problem.measures))


def column_table(transport: Transport) -> Table | None:
    problem, (before, after) = transport.plan.problem, transport.layouts
    if not problem.kernel.cost.geometric:
        return None
    if not after.columns and problem.target.dim > _MOST_UNNAMED:
        return None
    (x, x_weights), (y, y_weights) = map(_rows, problem.measures)
    sides = {"Source": (x := before.decode(x), x_weights)} if problem.same_space else {}
    try:
        mapped = transport(x if sides else before.decode(x), warn=False)
        sides["Mapped source"] = (mapped.reshape(len(x), -1), x_weights)
    except ValueError:
        pass  # It has no map, or one of the user's own classes that was not to be loaded.
    sides["Target"] = (after.decode(y), y_weights)
    names = after.columns or [str(place + 1) for place in range(problem.target.dim)]
    if problem.same_space and before.columns:
        pairs = zip(before.columns, names, strict=True)
        names = [new if old == new else f"{old} \N{RIGHTWARDS ARROW} {new}" for old, new in pairs]
    cells = (_moments(*side) for side in sides.values())
    rows = [list(row) for row in zip(names, *cells, strict=True)]
    note = (
        "Each column's mean and standard deviation, estimated from a sample if the data are large."
    )
    return _limited(Table("Columns", note, ["Column", *sides], rows))


def _rows(measure: Measure) -> tuple[Tensor, Tensor]:
    count = max(_FEWEST_ROWS, min(_MOST_ROWS, _MOST_NUMBERS // measure.dim))
    if isinstance(measure, PointCloud) and len(measure) <= count:
        return measure.whole()[:2]
    return measure.draw(count, stream("report"))[:2]


def _moments(points: Tensor, weights: Tensor) -> list[str]:
    means = weights @ (points := points.double())
    deviations = (weights @ (points - means).square()).sqrt()
    pairs = zip(means.tolist(), deviations.tolist(), strict=True)
    return [f"{shown(mean)} \N{PLUS-MINUS SIGN} {shown(deviation, 3)}" for mean, deviation in pairs]


def class_table(transport: Transport) -> Table | None:
    named = zip(("Source", "Target"), transport.plan.problem.as_given.measures, strict=True)
    shares = {name: found for name, side in named if (found := _shares(side))}
    classes = dict.fromkeys(name for side in shares.values() for name in side)
    rows = [[name, *(f"{side.get(name, 0):.1%}" for side in shares.values())] for name in classes]
    note = "Each class's share of the labelled mass. Where they differ, a plan must mix classes."
    return _limited(Table("Classes", note, ["Class", *shares], rows)) if rows else None


def _shares(measure: Measure) -> dict[str, float]:
    if not isinstance(measure, PointCloud) or measure.labels is None:
        return {}
    known = ~unlabelled(measure.labels)
    classes, codes = np.unique(measure.labels[known], return_inverse=True)
    masses = np.bincount(codes, measure.weights.numpy(force=True)[known])
    return dict(zip(map(str, classes), (masses / (masses.sum() or 1)).tolist(), strict=True))


def _limited(table: Table) -> Table:
    if len(table.rows) <= _MOST_LINES:
        return table
    note = f"{table.note} These are the first {_MOST_LINES} of {len(table.rows):,}."
    return Table(table.title, note, table.head, table.rows[:_MOST_LINES])
