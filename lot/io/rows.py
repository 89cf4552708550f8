"""What a file says about its rows: their names and numbers, and the side that they are on."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from lot.geometry.classes import as_text, unlabelled
from lot.geometry.names import listed
from lot.io import columns as matching
from lot.io.formats.base import Reader, Rows, notices
from lot.io.formats.dialect import is_number, parse_number
from lot.io.formats.images import ImageFolderReader
from lot.io.formats.text import TextReader


def rows_with(
    reader: Reader, wanted: Mapping[str, object], *, remedy: str | None, features: Sequence[int]
) -> np.ndarray:
    """Which rows hold the `wanted` value in each of some columns, as a mask.

    Unless the `remedy` is None, it is an error if none does.
    """
    positions = matching.find(reader, list(wanted))
    # Only its features show whether a text table's last line is a sample or a total.
    needed = features if isinstance(reader, TextReader) else []
    parts = [
        [as_text(rows.others[one]) for one in positions]
        for rows in reader.chunks(needed, positions)
    ]
    columns = np.concatenate(parts, 1) if parts else np.empty((len(positions), 0), str)
    chosen = np.ones(columns.shape[1], bool)
    for (column, value), cells in zip(wanted.items(), columns, strict=True):
        texts, text = np.unique(cells[chosen]).tolist(), as_text(np.array([str(value)]))[0]
        same = [one for one in texts if one == text]
        # Only then by value, as the codes 1.1 and 1.10 may be two groups.
        if not same and (number := number_in(reader, text)) is not None:
            same = [one for one in texts if number_in(reader, one) == number]
        chosen &= np.isin(cells, same)
        if remedy and (value is None or not same):
            found = f"the column {column!r} of {reader.path} holds {listed(texts)}"
            raise ValueError(
                f"{found}{'' if value is None else f', and never {value!r}'}; {remedy}"
            )
    return chosen


def numbers_in(reader: Reader, rows: Rows, position: int) -> np.ndarray:
    """A column that is no feature, as finite numbers."""
    cells = [number_in(reader, str(cell)) for cell in rows.others[position]]
    numbers = np.array([np.nan if number is None else number for number in cells])
    reader.require_finite(numbers[:, None], [position], 0)
    return numbers


def texts_in(reader: Reader, rows: Rows, position: int, *, noun: str) -> np.ndarray:
    """A column that is no feature, as text. Every row must have its `noun` there."""
    texts = as_text(cells := rows.others[position])
    _require_none((texts == "") | pd.isna(cells), reader, noun)
    return texts


def values_in(
    reader: Reader, rows: Rows, position: int, *, noun: str, among: np.ndarray | None = None
) -> np.ndarray:
    """The same for the rows that a mask is true at, and as numbers if every cell is one."""
    texts = as_text(rows.others[position])
    among = np.ones(len(texts), bool) if among is None else among
    _require_none(unlabelled(texts) & among, reader, noun)
    distinct, codes = np.unique(texts[among], return_inverse=True)
    numbers = [number_in(reader, text) for text in distinct.tolist()]
    if None not in numbers:
        return np.array(numbers)[codes]
    if numbers.count(None) < len(numbers) / 2:
        word = distinct.tolist()[numbers.index(None)]
        notices.warning(f"the {noun} {word!r} is no number, so the others are read as text too")
    return texts[among]


def _require_none(blank: np.ndarray, reader: Reader, noun: str) -> None:
    if blank.any():
        found = f"{reader.path}, row {blank.argmax() + 1} (counted from 1) has no {noun}"
        raise ValueError(f"{found}; give it one, or remove it")


def number_in(reader: Reader, text: str) -> float | None:
    return parse_number(text, reader.dialect.decimal if hasattr(reader, "dialect") else ".")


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
