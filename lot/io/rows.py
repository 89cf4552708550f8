"""What a file says about its rows: their names and numbers, and the side that they are on."""

from collections.abc import Sequence

import numpy as np

from lot.geometry.classes import as_text
from lot.geometry.names import listed
from lot.io import columns as matching
from lot.io.formats.base import Reader, Rows
from lot.io.formats.dialect import is_number, parse_number
from lot.io.formats.images import ImageFolderReader
from lot.io.formats.text import TextReader


def rows_with(
    reader: Reader, column: str, value: object, *, remedy: str, features: Sequence[int]
) -> np.ndarray:
    """Which rows hold `value` in `column`, as a mask."""
    (position,) = matching.find(reader, [column])
    # Only its features show whether a text table's last line is a sample or a total.
    needed = features if isinstance(reader, TextReader) else []
    parts = [as_text(rows.others[position]) for rows in reader.chunks(needed, [position])]
    cells = np.concatenate(parts) if parts else np.array([], str)
    chosen = cells == as_text(np.array([str(value)]))[0]
    if value is None or not chosen.any():
        found = f"the column {column!r} of {reader.path} holds {listed(np.unique(cells).tolist())}"
        raise ValueError(f"{found}{'' if value is None else f', and never {value!r}'}; {remedy}")
    return chosen


def numbers_in(reader: Reader, rows: Rows, position: int) -> np.ndarray:
    """A column that is no feature, as finite numbers."""
    decimal = reader.dialect.decimal if hasattr(reader, "dialect") else "."
    cells = [parse_number(str(cell), decimal) for cell in rows.others[position]]
    numbers = np.array([np.nan if number is None else number for number in cells])
    reader.require_finite(numbers[:, None], [position], 0)
    return numbers


class RowNames:
    """A file's column of names: the one `given`, its index, or the first that is not `used`."""

    def __init__(self, reader: Reader, given: int | None, used: Sequence[int]) -> None:
        self.reader, known = reader, reader.row_names if given is None else given
        self.guessed = known is None
        self.columns = reader.others(used)[: bool(reader.names)] if known is None else [known]

    def among(self, rows: Rows) -> np.ndarray | None:
        if isinstance(self.reader, ImageFolderReader):
            return np.array([file.name for file in self.reader.files])
        if not self.columns:
            return None
        names = rows.others[self.columns[0]]
        if names.dtype.kind not in "iu":
            names = np.char.strip(names.astype(str))
        if self.guessed:
            first = map(str, names[:100].tolist())
            measured = any(is_number(name) and not name.isdigit() for name in first)
            if measured or len(np.unique(names)) < len(names):
                return None
        return names if names.dtype.kind in "iu" or (names != "").any() else None
