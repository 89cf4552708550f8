"""What every file format offers: columns, and rows a chunk at a time."""

import importlib
import logging
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any, Literal

import numpy as np

from lot.reductions.meter import metered, tallied

notices = logging.getLogger("lot")

CHUNK_NUMBERS = 1 << 19  # A chunk of text cells then takes some tens of megabytes.


@dataclass(frozen=True)
class ReadOptions:
    """Settles what a file leaves ambiguous. None means that it is worked out from the file."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    header: bool | None = None
    key: str | None = None
    folder_as: Literal["images", "bands"] | None = None
    crop: tuple[int, int, int, int] | None = None
    obsm: str | None = None
    layer: str | None = None
    sheet: str | None = None


@dataclass
class Rows:
    """A chunk: features (k, *shape) and the other columns, each (k,), by position."""

    values: np.ndarray
    others: dict[int, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.values)


class Reader(ABC):
    """An open file.

    Attributes:
        names: Every column's name, or None if the file has none.
        width: The number of columns.
        numeric: The positions of the columns that could be features.
        row_names: The position of the column that names the rows, which is never a feature.
        shape: A sample's shape, if the file holds arrays and not columns.
        cofactor: The arcsinh's usual one for such data, if they need that transform.
    """

    names: list[str] | None = None
    width: int
    numeric: list[int]
    row_names: int | None = None
    shape: tuple[int, ...] | None = None
    cofactor: float | None = None
    pixels = False
    value_range: tuple[float, float] | None = None

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.path, self.options = path, options

    @abstractmethod
    def chunks(self, features: Sequence[int], others: Sequence[int]) -> Iterator[Rows]:
        """The rows in order: the `features` columns as finite numbers, and `others` as they are."""

    def others(self, features: Sequence[int]) -> list[int]:
        return sorted(set(range(self.width)) - set(features))

    def read(self, features: Sequence[int], others: Sequence[int] = ()) -> Rows:
        with metered(f"reading {self.path.name}"):
            parts = list(tallied(self.chunks(features, others)))
        if not parts:
            raise ValueError(f"{self.path} is empty: it has no rows of data")
        cells = {p: [np.asarray(part.others[p]) for part in parts] for p in parts[0].others}
        joined = {position: np.concatenate(column) for position, column in cells.items()}
        return Rows(np.concatenate([part.values for part in parts]), joined)

    def require_numbers(self) -> None:
        if not self.numeric:
            remedy = "if it should, give --delimiter or --decimal"
            raise ValueError(f"{self.path} has no columns of numbers; {remedy}")

    @property
    def chunk_rows(self) -> int:
        return max(1, CHUNK_NUMBERS // max(1, self.width))

    def column_label(self, position: int) -> str:
        return repr(self.names[position]) if self.names else str(position + 1)

    def require_finite(self, values: np.ndarray, features: Sequence[int], first_row: int) -> None:
        flat = values.reshape(len(values), len(features))
        if flat.dtype.kind == "f" and not (finite := np.isfinite(flat)).all():
            row, column = np.argwhere(~finite)[0]
            where = f"row {first_row + row + 1}, column {self.column_label(features[column])}"
            found = f"{where} (counted from 1) holds {flat[row, column]}"
            raise ValueError(f"{self.path}, {found}; remove or fill it")


class Described(Reader):
    """Stands for rows that come from no file, so that a writer can take them."""

    def __init__(self, width: int, names: Sequence[str] | None) -> None:
        super().__init__(Path("the result"), ReadOptions())
        self.width, self.names = width, list(names) if names else None

    def chunks(self, features: Sequence[int], others: Sequence[int]) -> Iterator[Rows]:
        return iter(())


class Writer(ABC):
    """Writes what `reader` reads, with the `features` columns replaced.

    In a file that holds several arrays, `key` names the new one.
    """

    takes_key = holds_text = False

    def __init__(
        self, path: Path, reader: Reader, features: Sequence[int], key: str | None = None
    ) -> None:
        self.path, self.reader, self.features, self.key = path, reader, list(features), key

    @abstractmethod
    def write(self, chunks: Iterator[Rows]) -> None: ...

    def columns(self, rows: Rows) -> list[Any]:
        """Every column of a chunk, in the input's order."""
        flat = rows.values.reshape(len(rows.values), len(self.features))
        merged = {**rows.others, **dict(zip(self.features, flat.T, strict=True))}
        return [merged[position] for position in sorted(merged)]

    def warn_of_lost_columns(self) -> None:
        if lost := ", ".join(map(self.reader.column_label, self.reader.others(self.features))):
            notices.warning(f"that format holds only the features, so it leaves out: {lost}")


def extra(module: str, name: str, path: Path) -> ModuleType:
    """Import an optional library, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        library = module.split(".")[0]
        remedy = f"install lot's '{name}' extra, or run pip install {library}"
        raise ValueError(f"{path.suffix} files need {library}: {remedy}") from None
