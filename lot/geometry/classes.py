"""Labels as users give them: numbers, strings or categories, some of them missing."""

from typing import Any

import numpy as np
from torch import Tensor

from lot.geometry.arrays import ArrayLike

NO_CLASS = ""  #: Stands for a missing label among strings.
DIGITS = 7  #: A float32 holds so many.
# As R, pandas and spreadsheets write a missing cell. "None" and "Na" can be real classes.
_BLANKS = [NO_CLASS, "NA", "N/A", "n/a", "#N/A", "<NA>", "nan", "NaN", "NULL", "null"]


def _is_missing(label: Any) -> bool:
    try:
        # NumPy turns a NaN among strings into "nan".
        return label is None or bool(label != label) or label in (NO_CLASS, "nan")
    except TypeError:
        return True  # Pandas' NA refuses to be compared.


def label_array(
    labels: ArrayLike, count: int, name: str, kind: str = "labels"
) -> tuple[np.ndarray, np.ndarray]:
    """The (count,) labels, and which of them are missing."""
    array = labels.numpy(force=True) if isinstance(labels, Tensor) else np.asarray(labels)
    if array.shape != (count,):
        raise ValueError(f"{name} has {count} points, but its {kind} have shape {array.shape}")
    if array.dtype.kind in "OU":
        absent = np.fromiter(map(_is_missing, array.tolist()), bool, count)
    else:
        absent = array != array
    return array, (absent | np.ma.getmaskarray(labels) if np.ma.isMA(labels) else absent)


def stored_labels(labels: ArrayLike, count: int, name: str) -> np.ndarray:
    """A copy that holds no objects, so that it can be saved."""
    array, absent = label_array(labels, count, name)
    if array.dtype == object or (absent.any() and array.dtype.kind != "f"):
        return np.where(absent, NO_CLASS, array.astype(str))
    return np.where(absent, np.nan, array) if absent.any() else array.copy()


def unlabelled(stored: np.ndarray) -> np.ndarray:
    """Which of a cloud's labels are missing. They may be the cells of a file."""
    return np.isin(stored, _BLANKS) if stored.dtype.kind == "U" else stored != stored


def without_class(stored: np.ndarray) -> np.ndarray:
    """Which labels give a plan nothing to go by: missing ones, and -1 as in POT and scikit-learn.

    Beside other negative numbers, or beside 1 alone, -1 is a class like any other.
    """
    absent = unlabelled(stored)
    classes, codes = np.unique(stored[~absent], return_inverse=True)
    try:
        numbers = classes.astype(float)
    except ValueError:
        return absent | (stored == "-1")
    if numbers[numbers < 0].tolist() == [-1] and sorted(numbers) != [-1, 1]:
        absent[~absent] = numbers[codes] == -1
    return absent


def encoded(
    labels: ArrayLike, count: int, name: str, missing: Any = None
) -> tuple[np.ndarray, np.ndarray]:
    """The classes in order, and each label's place among them, or -1 where it is missing."""
    array, absent = label_array(labels, count, name)
    if missing is not None:
        absent[~absent] = array[~absent] == missing
    if absent.all():
        raise ValueError(f"every label of {name} is missing")
    codes = np.full(count, -1)
    if (categories := getattr(getattr(labels, "dtype", None), "categories", None)) is not None:
        if missing is not None:
            categories = categories[[one != missing for one in categories]]
        codes[~absent] = categories.get_indexer(array[~absent])
        return np.asarray(categories), codes
    try:
        classes, codes[~absent] = np.unique(array[~absent], return_inverse=True)
    except TypeError:
        raise ValueError(f"the labels of {name} mix types, such as numbers and strings") from None
    return classes, codes


def as_text(column: np.ndarray) -> np.ndarray:
    """So that 1, 1.0 and "1" from different formats agree."""
    column = np.asarray(column)
    if column.dtype == object:
        column = np.array(["" if cell is None else str(cell) for cell in column])
    values, codes = np.unique(column.astype(str), return_inverse=True)
    tidied = [" ".join(value.split()).removesuffix(".0") for value in values.tolist()]
    return np.array(tidied)[codes]


def as_number(value: float) -> float:
    """So that float32 and float64 agree. A whole number keeps all its digits, as a date needs."""
    return value if value.is_integer() else float(f"{value:.{DIGITS}g}")
