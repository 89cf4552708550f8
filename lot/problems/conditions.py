"""The conditions of a target's rows: categories, numbers, or the rows of a table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lot.geometry.arrays import checksum, column_names
from lot.geometry.classes import DIGITS, as_number, as_text, label_array
from lot.geometry.measures import PointCloud
from lot.geometry.names import listed, matched

#: One condition, with a number or a category's text for each column.
Level = tuple[float | str, ...]

_NARROW = 3  # A table with more columns has one for each reagent, and is mostly zeros.


@dataclass(frozen=True, kw_only=True)
class Binning:
    """How numbers that few rows share, such as each row's own age, are gathered into conditions.

    Attributes:
        min_shared: If most rows share their condition with fewer, rows are pooled.
        min_rows: Of a pool, where there are rows enough.
        min_pools: A small table still gets about so many, or it could show no trend.
        max_pools: For each combination of categories. So few numbers are never pooled.
    """

    min_shared: int = 20
    min_rows: int = 150
    min_pools: int = 4
    max_pools: int = 16

    def is_needed(self, codes: np.ndarray) -> bool:
        counts = np.bincount(codes)
        return len(counts) > self.max_pools and bool(np.median(counts[codes]) < self.min_shared)

    def pooled(self, numbers: np.ndarray) -> np.ndarray:
        """(n, p) numbers, each replaced by the mean of its pool."""
        units, means = np.ptp(numbers, axis=0), numbers.copy()
        least = max(
            min(self.min_rows, len(numbers) // self.min_pools), len(numbers) // self.max_pools
        )
        waiting = [np.arange(len(numbers))]
        while waiting:
            rows = waiting.pop()
            widest = (np.ptp(numbers[rows], axis=0) / np.where(units > 0, units, 1)).argmax()
            lower = numbers[rows, widest] < np.median(numbers[rows, widest])
            if len(rows) >= 2 * least and lower.any():
                waiting += [rows[lower], rows[~lower]]
            else:
                means[rows] = numbers[rows].mean(0)
        return means


@dataclass(frozen=True, kw_only=True, eq=False)
class Conditions:
    """The conditions of a target's rows.

    Attributes:
        levels: The distinct ones, in order.
        codes: Each row's place among them, (m,).
        names: The columns' names, if they have any.
        is_table: Whether a condition is a row, and not a single value.
        control: The source's own condition, if it is known and is none of the levels.
        pooled_ends: If the levels are the means of pools, the lowest and the highest numbers.
    """

    levels: tuple[Level, ...]
    codes: Tensor
    names: tuple[str, ...] | None = None
    is_table: bool = False
    control: Level | None = None
    pooled_ends: tuple[tuple[float, ...], tuple[float, ...]] | None = None

    @classmethod
    def read(cls, given: Any, target: PointCloud, *, control: Any = None) -> "Conditions":
        given = matched(given, target.row_names, what="the conditions", owner="the target")
        columns = [_typed(one, len(target)) for one in _columns_of(given)]
        if not columns:
            raise ValueError("the table of conditions has no columns")
        levels, codes = _distinct(columns)
        found = cls(levels=levels, codes=codes, names=_names_of(given), is_table=_is_table(given))
        if found.numeric and Binning().is_needed(codes.numpy()):
            found = found._pooled(columns)
        if len(found.levels) > 2 and np.median(np.bincount(found.codes.numpy())) < 2:
            cause = f"most of the {len(found.levels):,} conditions have one row, as names would"
            raise ValueError(f"{cause}; give each row the category or the number of its treatment")
        if control is not None:
            own, _ = found.asked(control, what="the control")
            if len(own) != 1:
                raise ValueError("the control must be one condition, that of all the source's rows")
            found = replace(found, control=None if own[0] in found.levels else own[0])
        return found

    def _pooled(self, columns: list[np.ndarray]) -> "Conditions":
        numbers = np.stack([columns[place] for place in self.numeric], 1)
        ends = tuple(numbers.min(0).tolist()), tuple(numbers.max(0).tolist())
        categories = [one for place, one in enumerate(columns) if place not in self.numeric]
        families = _distinct(categories)[1].numpy() if categories else np.zeros(len(numbers), int)
        for family in np.unique(families):
            numbers[families == family] = Binning().pooled(numbers[families == family])
        pooled = dict(enumerate(columns)) | dict(
            zip(self.numeric, _rounded(numbers.T), strict=True)
        )
        levels, codes = _distinct(list(pooled.values()))
        return replace(self, levels=levels, codes=codes, pooled_ends=ends)

    @property
    def numeric(self) -> list[int]:
        """The columns that hold numbers."""
        return [place for place, cell in enumerate(self.levels[0]) if not isinstance(cell, str)]

    @property
    def control_cells(self) -> dict[str, str] | None:
        """By which a table's rows of the control are found, if their columns have names."""
        if not (self.names and self.control):
            return None
        cells = (str(cell).removesuffix(".0") for cell in self.control)
        return dict(zip(self.names, cells, strict=True))

    def rows_of(self, number: int) -> Tensor:
        return (self.codes == number).nonzero()[:, 0]

    def identity(self) -> int:
        """Differs for other conditions, so that a resume can refuse them."""
        text = np.frombuffer(repr((self.levels, self.control)).encode(), np.uint8)
        return checksum(self.codes.numpy(), checksum(text))

    def key(self, level: Level) -> Any:
        """The condition as a user gives it."""
        return level if self.is_table else level[0]

    def title(self, level: Level) -> str:
        """The condition in a few words. A wide table's zeros are left out."""
        cells = [cell if isinstance(cell, str) else f"{cell:.{DIGITS}g}" for cell in level]
        if not self.names or len(level) == 1:
            return ",".join(cells)
        named = [f"{name}={cell}" for name, cell in zip(self.names, cells, strict=True)]
        shown = [text for text, cell in zip(named, level, strict=True) if cell != 0]
        return ",".join(shown if len(level) > _NARROW and shown else named)

    def asked(
        self, given: Any, *, what: str = "the condition"
    ) -> tuple[list[Level], Tensor | None]:
        """The distinct conditions in `given`, and each row's among them unless it is just one."""
        cells = self._cells(given, what)
        is_one = all(np.ndim(one) == 0 for one in cells)
        columns = []
        for place, column in enumerate(np.broadcast_arrays(*map(_as_array, cells))):
            column = np.atleast_1d(column)
            if column.ndim > 1:
                raise ValueError(f"{what} must be one value, or one for each row")
            if label_array(column, len(column), what)[1].any():
                raise ValueError(f"{what} has a missing value{self.where(place)}")
            is_number = place in self.numeric
            columns.append(self._numbers(column, place, what) if is_number else _texts(column))
        levels, codes = _distinct(columns)
        return list(levels), None if is_one else codes

    def where(self, place: int) -> str:
        """Names a column, for a message."""
        if len(self.levels[0]) == 1:
            return ""
        name = repr(self.names[place]) if self.names else f"{place} (counted from 0)"
        return f" in the column {name}"

    def _numbers(self, column: np.ndarray, place: int, what: str) -> np.ndarray:
        try:
            numbers = column.astype(float)
        except (TypeError, ValueError):
            numbers = np.array([np.nan])
        if not np.isfinite(numbers).all():
            found = listed(np.unique(column.astype(str)).tolist())
            raise ValueError(f"{what} must be a finite number{self.where(place)}, not {found}")
        return _rounded(numbers)

    def _cells(self, given: Any, what: str) -> list[Any]:
        """For each column, one value or an array of them."""
        width = len(self.levels[0])
        is_named_row = hasattr(given, "iloc") and given.ndim == 1 and given.index.dtype.kind == "O"
        if isinstance(given, Mapping) or column_names(given) or (self.is_table and is_named_row):
            named = {str(name): cell for name, cell in given.items()}
            if self.names and (lacking := [name for name in self.names if name not in named]):
                raise ValueError(f"{what} lacks the column {listed(lacking)}")
            cells = [named[name] for name in self.names or named]
        elif isinstance(given, str) and self.is_table:
            cells = cells_in(given, self.names or [""] * width)
        elif not self.is_table:
            cells = [given[:, 0] if _is_table(given) and np.shape(given)[1] == 1 else given]
        elif _is_table(given) or (width == 1 and np.size(given) != 1):
            cells = _columns_of(given)
        else:
            cells = list(given) if np.ndim(given) else [given]
        if len(cells) != width:
            names = f" ({listed(self.names)})" if self.names else ""
            raise ValueError(f"{what} must have {width} values{names}, not {len(cells)}")
        return cells

    def require_known_categories(self, level: Level) -> None:
        known = [*self.levels, *filter(None, [self.control])]
        for place, cell in enumerate(level):
            if isinstance(cell, str) and cell not in (own := sorted({one[place] for one in known})):
                found = f"there is no condition {cell!r}{self.where(place)}, only {listed(own)}"
                if cell.lstrip(".")[:1].isdigit():
                    found += "; to predict between amounts, fit with numbers, and not with text"
                raise ValueError(found)


def taken_apart(source: Any, target: Any, conditions: Any) -> tuple[Any, Any, Any]:
    """The conditions, which may be names of the target's columns, and both sides without those."""
    table = getattr(target, "obs", target)
    known = list(table.columns) if column_names(table) else []
    names = [conditions] if isinstance(conditions, str) else []
    if known and isinstance(conditions, list) and len(conditions) != len(table):
        names = conditions if all(isinstance(name, str) for name in conditions) else []
    if lacking := [name for name in names if name not in known]:
        remedy = f"its columns are {listed(known)}" if known else "give a condition for each row"
        raise ValueError(f"the target has no column {listed(lacking)}; {remedy}")
    if names:
        conditions = table[conditions]
    elif hasattr(conditions, "iloc"):
        # A column that was computed from a feature has its name too.
        names = [
            column.name
            for column in _columns_of(conditions)
            if column.name in known and column.equals(table[column.name])
        ]
    _require_one_condition(source, names)
    source, target = (
        side.drop(columns=names, errors="ignore") if names and column_names(side) else side
        for side in (source, target)
    )
    return source, target, conditions


def _require_one_condition(source: Any, names: list[str]) -> None:
    """A source that has the target's conditions too is the whole table, given by mistake."""
    table = getattr(source, "obs", source)
    for name in names:
        if name in (column_names(table) or ()) and len(found := table[name].unique()) > 1:
            raise ValueError(
                f"the source's column {name!r} holds {listed(found)}, but the source is to be the "
                "control alone; give only its rows, or drop that column"
            )


def cells_in(text: str, names: Sequence[str]) -> list[str]:
    """A row that is written as "a,2" or as "drug=a,dose=2". A wide one may leave out its zeros."""
    if len(names) == 1:
        return [text]
    cells = [cell.strip() for cell in text.split(",")]
    if not all("=" in cell for cell in cells):
        return cells
    named = {name.strip(): value for name, value in (cell.split("=", 1) for cell in cells)}
    if unknown := [name for name in named if name not in names]:
        raise ValueError(f"the conditions have no column {listed(unknown)}, only {listed(names)}")
    if len(names) <= _NARROW and (lacking := [name for name in names if name not in named]):
        raise ValueError(f"the condition {text} lacks the column {listed(lacking)}")
    return [named.get(name, "0") for name in names]


def _names_of(given: Any) -> tuple[str, ...] | None:
    if _is_table(given):
        return column_names(given)
    return (name,) if isinstance(name := getattr(given, "name", None), str) else None


def _is_table(given: Any) -> bool:
    if isinstance(given, list | tuple):
        return bool(given) and np.ndim(given[0]) > 0
    return getattr(given, "ndim", 0) > 1


def _as_array(values: Any) -> np.ndarray:
    return values.numpy(force=True) if isinstance(values, Tensor) else np.asarray(values)


def _columns_of(given: Any) -> list[Any]:
    if not _is_table(given):
        return [given]
    if column_names(given) is not None:
        return [column for _, column in given.items()]
    # As objects, so that a number stays one beside text.
    table = np.array(given, dtype=object) if isinstance(given, Sequence) else _as_array(given)
    return list(table.T)


def _typed(column: Any, count: int) -> np.ndarray:
    """Floats, or text for categories."""
    array, absent = label_array(column, count, "the target", "conditions")
    if absent.any():
        found = f"row {absent.argmax()} of the target (counted from 0) has no condition"
        raise ValueError(f"{found}; give it one, or remove it")
    is_number = array.dtype.kind in "iuf"
    if array.dtype == object:
        is_number = all(isinstance(one, Real) and not isinstance(one, bool) for one in array)
    if not is_number or hasattr(getattr(column, "dtype", None), "categories"):
        return _texts(array)
    if not (finite := np.isfinite(array.astype(float))).all():
        raise ValueError(f"row {finite.argmin()} of the target has an infinite condition")
    return _rounded(array.astype(float))


def _texts(column: np.ndarray) -> np.ndarray:
    return as_text(column) if len(column) else column.astype(str)


def _rounded(numbers: np.ndarray) -> np.ndarray:
    values, codes = np.unique(numbers, return_inverse=True)
    return np.array([as_number(one) for one in values.tolist()])[codes].reshape(numbers.shape)


def _distinct(columns: list[np.ndarray]) -> tuple[tuple[Level, ...], Tensor]:
    ranks = np.stack([np.unique(column, return_inverse=True)[1] for column in columns], 1)
    _, firsts, codes = np.unique(ranks, axis=0, return_index=True, return_inverse=True)
    levels = zip(*(column[firsts].tolist() for column in columns), strict=True)
    return tuple(levels), torch.from_numpy(codes.reshape(-1))
