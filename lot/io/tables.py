"""Writing results that are tables of their own."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from lot.geometry.measures import PointCloud
from lot.io.atomic import replacing
from lot.io.formats import writer_for
from lot.io.formats.base import Described, Rows


def require_table(path: Path) -> None:
    if not writer_for(path).holds_text:
        raise ValueError(f"{path} must be a table: .csv, .tsv, .parquet or .xlsx")


def names_of(cloud: PointCloud) -> np.ndarray:
    """Rows without names go by their numbers, from 0."""
    names = cloud.row_names
    if names is None:
        return np.arange(len(cloud))
    whole = all(isinstance(name, int) for name in names)
    return np.array(names) if whole else np.array([str(name) for name in names], dtype=object)


def write_table(path: Path, names: Sequence[str], parts: Iterable[Sequence[np.ndarray]]) -> int:
    """Write parts that each have one array a column; return the number of rows."""
    table, counts = Described(len(names), names), []

    def chunks() -> Iterable[Rows]:
        for columns in parts:
            counts.append(len(columns[0]))
            for start in range(0, counts[-1], table.chunk_rows):
                cells = [column[start : start + table.chunk_rows] for column in columns]
                yield Rows(np.empty((len(cells[0]), 0)), dict(enumerate(cells)))

    with replacing(path) as partial:
        writer_for(path)(partial, table, []).write(iter(chunks()))
    return sum(counts)


def write_samples(path: Path, samples: np.ndarray, names: Sequence[str] | None) -> None:
    """Write (n, ...) samples, in any format that holds them."""
    table = Described(samples[0].size, names)
    starts = range(0, len(samples), table.chunk_rows)
    chunks = (Rows(samples[start : start + table.chunk_rows]) for start in starts)
    with replacing(path) as partial:
        writer_for(path)(partial, table, range(table.width)).write(chunks)
