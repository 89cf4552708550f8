"""Two files whose columns have nothing to do with each other."""

from dataclasses import replace
from typing import Any

import numpy as np

from lot.datamodules.files import FileDataModule
from lot.geometry.classes import as_text
from lot.io import columns as matching
from lot.io.formats import open_reader
from lot.io.formats.base import Reader
from lot.io.formats.h5ad import AnnDataReader
from lot.io.rows import numbers_in


class TwoSpacesDataModule(FileDataModule):
    """`columns` are the source's alone, and `target_columns` the target's.

    Args:
        shared: Columns that both files have. They are no features.
        group_column: A column of groups, which both files have.
        embeddings: Each side's embedding in AnnData, if it is not `obsm`.
        files: The arguments of `FileDataModule`.

    Attributes:
        shared_tables: Each side's shared columns, once the files have been read.
        groups: Each side's groups.
    """

    def __init__(
        self,
        *,
        shared: list[str],
        group_column: str | None,
        embeddings: tuple[str | None, str | None],
        **files: Any,
    ) -> None:
        super().__init__(**files)
        self.shared, self.group_column, self.embeddings = shared, group_column, embeddings
        self.shared_tables: list[np.ndarray] = []
        self.groups: list[np.ndarray] = []

    def _readers(self) -> list[Reader]:
        if not any(self.embeddings):
            return super()._readers()
        readers = []
        for path, obsm in zip(self.paths, self.embeddings, strict=True):
            options = replace(self.options, obsm=obsm, layer=None) if obsm else self.options
            readers.append(open_reader(path, options))
            if obsm and not isinstance(readers[-1], AnnDataReader):
                raise ValueError(f"{path} has no embeddings, which only .h5ad and .zarr files do")
        return readers

    def _features(self, readers: list[Reader], taken: list[list[int]]) -> list[list[int]]:
        features, self.shared_tables, self.groups = [], [], []
        sides = zip(readers, (self.columns, self.target_columns), taken, strict=True)
        for reader, wanted, others in sides:
            shared = matching.find(reader, self.shared)
            grouping = matching.find(reader, [self.group_column] if self.group_column else [])
            if wanted:
                features.append(matching.named_features(reader, wanted))
            else:
                features.append(matching.default_features(reader, [*others, *shared, *grouping]))
            if shared or grouping:
                # With the features, which show whether a text table's last line is a total.
                rows = reader.read(features[-1], [*shared, *grouping])
                if shared:
                    columns = [numbers_in(reader, rows, position) for position in shared]
                    self.shared_tables.append(np.stack(columns, 1))
                self.groups += [as_text(rows.others[position]) for position in grouping]
        return features
