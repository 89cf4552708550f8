"""AnnData files: X, a layer or an embedding is the features, and obs the other columns."""

import math
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from lot.geometry.arrays import MOST_DENSIFIED
from lot.io.formats.arrays import staged
from lot.io.formats.base import Reader, ReadOptions, Rows, Writer, extra, notices
from lot.results.layout import listed


def _opened(path: Path) -> Any:
    try:
        return extra("anndata", "anndata", path).read_h5ad(path, backed="r")
    except (OSError, KeyError, TypeError) as error:
        raise ValueError(f"cannot read {path} as AnnData: {error}") from None


@contextmanager
def _copied(source: Path, output: Path) -> Iterator[Any]:
    """Yield a function that stores one element in a copy, which keeps all that the file has."""
    anndata = extra("anndata", "anndata", source)
    shutil.copyfile(source, output)
    with extra("h5py", "anndata", source).File(output, "r+") as file:

        def store(place: str, element: Any) -> None:
            group, _, key = place.rpartition("/")
            if group and group not in file:
                anndata.io.write_elem(file, group, {})
            anndata.io.write_elem(file[group] if group else file, key, element)

        yield store


class AnnDataReader(Reader):
    """Columns are the cell names, then the matrix's, then those of obs."""

    names: list[str]

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path, options)
        if options.obsm and options.layer:
            raise ValueError("give --obsm or --layer, not both")
        self.data, key = _opened(path), options.obsm or options.layer
        group, names = "obsm" if options.obsm else "layers", self.data.var_names
        known = getattr(self.data, group)
        if key and key not in known:
            raise ValueError(f"{path} has no {key!r} in {group}, only {listed([*known]) or 'none'}")
        self.matrix: Any = known[key] if key else self._x()
        if options.obsm:
            numbered = [f"{key}_{place + 1}" for place in range(math.prod(self.matrix.shape[1:]))]
            names = getattr(self.matrix, "columns", numbered)
        if hasattr(self.matrix, "iloc"):
            self.matrix = self.matrix.to_numpy()
        if getattr(self.matrix, "format", None) == "csc":  # Its rows are slow to slice.
            self.matrix = self.matrix[:].tocsr()
        names = [] if self.matrix is None else names
        self.names = ["", *map(str, names), *map(str, self.data.obs.columns)]
        self.width, self.row_names = len(self.names), 0
        self.numeric = list(range(1, 1 + len(names)))

    def _x(self) -> Any:
        return self.data.X if "X" in self.data.file else None

    def _advice(self) -> str:
        return f"choose an embedding with --obsm; it has {listed([*self.data.obsm]) or 'none'}"

    def require_numbers(self) -> None:
        if not self.numeric:
            raise ValueError(f"{self.path} has no X, or an empty one; {self._advice()}")

    def read(self, features: Sequence[int], others: Sequence[int] = ()) -> Rows:
        if hasattr(self.matrix, "format") and self.data.n_obs * len(features) > MOST_DENSIFIED:
            found = f"{self.data.n_obs:,} x {len(features):,} numbers are too many to make dense"
            raise ValueError(f"{self.path}: {found}; {self._advice()}")
        return super().read(features, others)

    def chunks(self, features: Sequence[int], others: Sequence[int]) -> Iterator[Rows]:
        if outside := sorted(set(features) - set(self.numeric)):
            found = f"{self.column_label(outside[0])} is a column of obs"
            raise ValueError(f"{self.path}: {found}, and only those of a matrix can be features")
        obs, first = self.data.obs, 1 + len(self.numeric)
        whole = {p: obs.iloc[:, p - first].to_numpy() for p in others if p >= first}
        whole |= {0: obs.index.to_numpy(object)} if 0 in others else {}
        carried = [position for position in others if position not in whole]
        places = np.array([*features, *carried], dtype=int) - 1
        size = self.chunk_rows if len(places) else max(1, len(obs))
        for start in range(0, len(obs), size):
            rows = slice(start, start + size)
            block = self._block(rows)[:, places] if len(places) else np.empty((len(obs), 0))
            self.require_finite(values := block[:, : len(features)], features, start)
            cells = dict(zip(carried, block[:, len(features) :].T, strict=True))
            yield Rows(values, cells | {position: one[rows] for position, one in whole.items()})

    def _block(self, rows: slice) -> np.ndarray:
        block = self.matrix[rows]
        block = block.toarray() if hasattr(block, "toarray") else np.asarray(block)
        return block.reshape(len(block), -1)


class AnnDataWriter(Writer):
    """The matrix streams through a temporary file; the other columns are held in memory.

    A result from X replaces X. One from a layer or an embedding goes beside it, as NAME_lot.
    """

    takes_key = True

    def write(self, chunks: Iterator[Rows]) -> None:
        extra("anndata", "anndata", self.path)  # Fails before any row is mapped.
        reader = self.reader
        copying = isinstance(reader, AnnDataReader)
        if self.key and not copying:
            raise ValueError(f"--output_obsm needs an .h5ad input, not {reader.path}")
        in_matrix = reader.numeric if copying and not self.key else sorted(self.features)
        others: dict[int, list[Any]] = {}

        def matrices() -> Iterator[Rows]:
            for rows in chunks:
                columns = self.columns(rows)
                for position in () if copying else rows.others:
                    others.setdefault(position, []).append(np.asarray(columns[position]))
                yield Rows(np.stack([columns[position] for position in in_matrix], 1))

        with staged(matrices(), self.path) as array:
            self._store(np.asarray(np.load(array, mmap_mode="r")), in_matrix, others)

    def _place(self) -> str:
        obsm, layer = self.reader.options.obsm, self.reader.options.layer
        if self.key or obsm:
            return f"obsm/{self.key or f'{obsm}_lot'}"
        return f"layers/{layer}_lot" if layer else "X"

    def _store(self, matrix: np.ndarray, in_matrix: list[int], others: dict[int, list]) -> None:
        anndata, reader = extra("anndata", "anndata", self.path), self.reader
        if isinstance(reader, AnnDataReader):
            with _copied(reader.path, self.path) as store:
                store(self._place(), matrix)
            notices.warning(f"the result is in {self._place()}")
            return
        names = reader.names or [str(position) for position in range(reader.width)]
        data = anndata.AnnData(matrix)
        data.var_names = [names[position] for position in in_matrix]
        for position, parts in others.items():
            if position == reader.row_names:
                data.obs_names = np.concatenate(parts).astype(str)
            else:
                data.obs[names[position]] = np.concatenate(parts)
        data.write_h5ad(self.path)


def annotate(
    source: Path, output: Path, cells: Sequence | None, classes: list[str], shares: np.ndarray
) -> None:
    """Copy a file, adding the (cells, classes) probabilities. Its other cells get no class."""
    obs, pandas = _opened(source).obs, extra("pandas", "anndata", source)
    wanted = obs.index if cells is None else pandas.Index([str(cell) for cell in cells])
    if len(shares) == len(obs) and wanted.equals(obs.index):
        rows = np.arange(len(obs))
    elif not (obs.index.is_unique and wanted.is_unique):
        raise ValueError(f"{source} repeats cell names; call obs_names_make_unique, and fit again")
    elif len(rows := obs.index.get_indexer(wanted)) != len(shares) or rows.min() < 0:
        raise ValueError(f"{source} lacks some of the target's cells; give its file as --input")
    table = np.full((len(obs), len(classes)), np.nan, np.float32)
    table[rows] = shares
    sureness = table.max(1)
    codes = np.where(np.isnan(sureness), -1, table.argmax(1))
    obs = obs.assign(
        lot_label=pandas.Categorical.from_codes(codes, classes), lot_probability=sureness
    )
    # HDF5 would read a slash in a column's name as a path.
    columns = [name.replace("/", "|") for name in classes]
    with _copied(source, output) as store:
        store("obs", obs)
        store("obsm/lot_probabilities", pandas.DataFrame(table, obs.index, columns))
