"""AnnData files: X is the features, and obs the other columns."""

import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lot.io.formats.arrays import staged
from lot.io.formats.base import Reader, ReadOptions, Rows, Writer, extra


class AnnDataReader(Reader):
    """Columns are the cell names, then X's, then those of obs."""

    names: list[str]

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path, options)
        try:
            self.data = extra("anndata", "anndata", path).read_h5ad(path, backed="r")
            self.matrix = self.data.X
        except (OSError, KeyError, TypeError) as error:
            raise ValueError(f"cannot read {path} as AnnData with an X: {error}") from None
        self.names = ["", *map(str, self.data.var_names), *map(str, self.data.obs.columns)]
        self.width, self.row_names = len(self.names), 0
        self.numeric = list(range(1, 1 + self.data.n_vars))

    def chunks(self, features: Sequence[int]) -> Iterator[Rows]:
        if outside := sorted(set(features) - set(self.numeric)):
            found = f"{self.column_label(outside[0])} is a column of obs"
            raise ValueError(f"{self.path}: {found}, and only the columns of X can be features")
        others = self.others(features)
        for start in range(0, self.data.n_obs, self.chunk_rows):
            block = self.matrix[start : start + self.chunk_rows]
            block = block.toarray() if hasattr(block, "toarray") else np.asarray(block)
            obs = self.data.obs.iloc[start : start + self.chunk_rows]
            columns = [obs.index.to_numpy(object), *block.T, *(obs[key].to_numpy() for key in obs)]
            values = block[:, [position - 1 for position in features]]
            self.require_finite(values, features, start)
            yield Rows(values, {position: columns[position] for position in others})


class AnnDataWriter(Writer):
    """X streams through a temporary file; the other columns are held in memory."""

    def write(self, chunks: Iterator[Rows]) -> None:
        extra("anndata", "anndata", self.path)  # Fails before any row is mapped.
        reader = self.reader
        copying = isinstance(reader, AnnDataReader)
        in_matrix = reader.numeric if copying else sorted(self.features)
        others: dict[int, list[Any]] = {}

        def matrices() -> Iterator[Rows]:
            for rows in chunks:
                columns = self.columns(rows)
                for position in () if copying else rows.others:
                    others.setdefault(position, []).append(np.asarray(columns[position]))
                yield Rows(np.stack([columns[position] for position in in_matrix], 1))

        with staged(matrices(), self.path) as array:
            self._store(np.asarray(np.load(array, mmap_mode="r")), in_matrix, others)

    def _store(self, matrix: np.ndarray, in_matrix: list[int], others: dict[int, list]) -> None:
        anndata, reader = extra("anndata", "anndata", self.path), self.reader
        if isinstance(reader, AnnDataReader):
            # A copy keeps layers, embeddings and everything else that the file has.
            shutil.copyfile(reader.path, self.path)
            with extra("h5py", "anndata", self.path).File(self.path, "r+") as file:
                del file["X"]
                anndata.io.write_elem(file, "X", matrix)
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
