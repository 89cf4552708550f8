"""What a transport remembers of its inputs, to match the columns and units of new ones."""

import math
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from lot.geometry.arrays import as_tensor, column_names
from lot.geometry.measures import Measure, PointCloud
from lot.geometry.names import listed
from lot.geometry.streams import as_rows
from lot.mapping.holdout import Holdout


@dataclass(frozen=True)
class Layout:
    """One side's description.

    Attributes:
        columns: The names of the features, if they had any.
        pixels: Whether the samples are the pixels of one image.
        value_range: The values of black and white, if the samples are images.
        centre, scale: Training saw (x - centre) / scale. Both are (d,).
        positions: Which columns were the features, in a file without names that had others.
        cofactor: If there is one, arcsinh(x / cofactor) took the place of x before that.
        obsm, layer: Where an AnnData file held the features, if not in X.
        selection: A column, and the value in it that this side's rows had.
        control: The columns of conditions, and the value in each that the source's rows had.
        dataset: Which data set of an FCS file was read, from 1, if one was chosen.
        compensated: Whether an FCS file's spillover matrix is to be applied first.
        pixel_type: The NumPy type in which this side's images were stored.
    """

    columns: tuple[str, ...] | None = None
    pixels: bool = False
    value_range: tuple[float, float] | None = None
    centre: Tensor | None = None
    scale: Tensor | None = None
    positions: tuple[int, ...] | None = None
    cofactor: float | None = None
    obsm: str | None = None
    layer: str | None = None
    selection: tuple[str, str] | None = None
    dataset: int | None = None
    compensated: bool = False
    pixel_type: str | None = None
    control: dict[str, str] | None = None

    def cpu(self) -> "Layout":
        centre, scale = (None if one is None else one.cpu() for one in (self.centre, self.scale))
        return replace(self, centre=centre, scale=scale)

    def encode(self, points: Tensor) -> Tensor:
        """From the user's flat samples to those that training saw."""
        if self.cofactor:  # Written out, as ONNX Runtime has no asinh or sinh in float64.
            size = points.double().abs() / self.cofactor
            points = (points.sign() * (size + (size.square() + 1).sqrt()).log()).to(points.dtype)
        if self.centre is None or self.scale is None:
            return points
        return (points - self.centre.to(points.device)) / self.scale.to(points.device)

    def decode(self, points: Tensor) -> Tensor:
        if self.centre is not None and self.scale is not None:
            points = points * self.scale.to(points.device) + self.centre.to(points.device)
        return (points.exp() - (-points).exp()) * (self.cofactor / 2) if self.cofactor else points


def normal_form(name: object) -> str:
    """Names match whatever their case, padding or Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).split()).casefold()


def positions_in(names: Sequence[object], wanted: Sequence[str], owner: object) -> list[int]:
    """Where each `wanted` name is; an exact match settles names that differ only in case."""
    places: dict[str, list[int]] = {}
    for position, name in enumerate(names):
        places.setdefault(normal_form(name), []).append(position)
    if missing := [name for name in wanted if normal_form(name) not in places]:
        known = listed(names)
        raise ValueError(f"{owner} has no column {listed(missing)}; its columns are {known}")
    positions = []
    for name in wanted:
        found = places[normal_form(name)]
        found = [position for position in found if str(names[position]) == name] or found
        if len(found) > 1:
            raise ValueError(f"{owner} has {len(found)} columns named {name!r}; rename them")
        positions.append(found[0])
    return positions


def match_frames(source: Measure, target: Measure) -> tuple[Measure, tuple[Layout, Layout]]:
    """If both came from DataFrames, put the target's columns in the source's order."""
    first, second = source.columns, target.columns
    if first and second and len(first) == len(second):
        order = positions_in(second, first, "the target")
        if order != sorted(order):
            if not isinstance(target, PointCloud):
                raise ValueError(f"the target's columns must come in the order {listed(first)}")
            target = target.with_points(target.points[:, order])
            target.columns = tuple(second[place] for place in order)
    return target, (Layout(first), Layout(target.columns))


def by_name(values: Any, columns: tuple[str, ...] | None) -> tuple[Any, list[int]]:
    """A DataFrame's `columns` as an array, with their positions; anything else as it is.

    A Series whose index holds just those names is one row of a DataFrame.
    """
    if (names := column_names(values := as_rows(values))) is None:
        is_row = hasattr(values, "iloc") and columns and len(values) == len(columns) > 1
        if not (is_row and columns and set(map(str, values.index)) == set(columns)):
            return values, []
        places = positions_in(values.index, columns, "the row")
        return values.iloc[places].to_numpy(), places
    places = positions_in(names, columns, "the DataFrame") if columns else list(range(len(names)))
    return as_tensor(values.iloc[:, places], "the DataFrame").numpy(), places


def with_columns_replaced(
    frame: Any, places: list[int], values: Any, *, names: tuple[str, ...] | None
) -> Any:
    """A copy of a DataFrame with its index and its other columns, and `values` for those places.

    Values of another width come last, under `names` or their numbers. One row gives an array.
    """
    if frame.ndim == 1:
        return values[np.argsort(places)] if len(values) == len(places) else values
    values = values.reshape(len(frame), math.prod(values.shape[1:]))
    if values.shape[1] == len(places):
        frame = frame.copy()
        frame.isetitem(places, values)
        return frame
    import pandas as pd

    others = frame.iloc[:, [place for place in range(frame.shape[1]) if place not in places]]
    mapped = pd.DataFrame(values, index=frame.index, columns=names)
    if clashes := [name for name in mapped.columns if name in others.columns]:
        found = f"the DataFrame has a column {listed(clashes)} of its own"
        raise ValueError(f"{found}, which is also the name of a mapped one; rename or drop it")
    return pd.concat([others, mapped], axis=1) if others.shape[1] else mapped


def standardized(
    cloud: Measure, layout: Layout, name: object, *, seed: int | None
) -> tuple[Measure, Layout]:
    """Each column with mean 0 and variance 1, and the layout that undoes that.

    Far rows do not count, nor do the rows that a verdict with this `seed` is to judge by.
    """
    if not isinstance(cloud, PointCloud):
        raise ValueError(f"{name} is not held in memory, so standardize it beforehand")
    counted = cloud.core
    if seed is not None and len(
        test := Holdout().divide(counted, seed, among=cloud.core_rows).test
    ):
        counted = counted.reweighted(counted.weights.index_fill(0, test, 0))
    centre, deviations = counted.mean, counted.deviations
    scale = deviations.masked_fill(deviations <= 1e-12 * centre.abs(), 1)
    layout = replace(layout, centre=centre, scale=scale)
    return in_units_of(cloud, layout), layout


def in_units_of(cloud: PointCloud, layout: Layout) -> PointCloud:
    """With the layout's centre and scale. Any arcsinh has been taken already."""
    points = replace(layout, cofactor=None).encode(cloud.points).to(cloud.points.dtype)
    return cloud.with_points(points.reshape(-1, *cloud.shape))
