"""Parquet, through pyarrow."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lot.io.formats.base import Reader, ReadOptions, Rows, Writer, extra


class ParquetReader(Reader):
    names: list[str]

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path, options)
        arrow = extra("pyarrow", "parquet", path)
        try:
            self.file = extra("pyarrow.parquet", "parquet", path).ParquetFile(path)
        except arrow.ArrowException as error:
            raise ValueError(f"cannot read {path} as Parquet: {error}") from None
        self.schema = self.file.schema_arrow
        self.names, self.width = list(self.schema.names), len(self.schema)
        index = (self.schema.pandas_metadata or {}).get("index_columns", [])
        index = [position for position, name in enumerate(self.names) if name in index]
        self.row_names = index[0] if index else None
        kinds = (arrow.types.is_integer, arrow.types.is_floating, arrow.types.is_decimal)
        numbers = (any(kind(column.type) for kind in kinds) for column in self.schema)
        self.numeric = [place for place, yes in enumerate(numbers) if yes and place not in index]

    def chunks(self, features: Sequence[int], others: Sequence[int]) -> Iterator[Rows]:
        first_row = 0
        for batch in self.file.iter_batches(self.chunk_rows):
            values = np.empty((len(batch), len(features)))
            for place, position in enumerate(features):
                values[:, place] = batch[position].to_numpy(zero_copy_only=False)
            self.require_finite(values, features, first_row)
            yield Rows(values, {position: batch[position] for position in others})
            first_row += len(batch)


class ParquetWriter(Writer):
    holds_text = True

    def write(self, chunks: Iterator[Rows]) -> None:
        arrow = extra("pyarrow", "parquet", self.path)
        parquet = extra("pyarrow.parquet", "parquet", self.path)
        names = self.reader.names or [str(position) for position in range(self.reader.width)]

        def table(rows: Rows) -> Any:
            return arrow.Table.from_arrays([*map(arrow.array, self.columns(rows))], names)

        first = table(next(chunks))
        schema = first.schema
        if isinstance(self.reader, ParquetReader):
            # Keeps pandas' index an index.
            schema = schema.with_metadata(self.reader.schema.metadata)
        with parquet.ParquetWriter(self.path, schema) as writer:
            writer.write_table(first)
            for rows in chunks:
                writer.write_table(table(rows).cast(schema))
