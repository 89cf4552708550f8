"""A source and a target from the user's own files."""

import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np

from lot.datamodules.pairs import PairDataModule
from lot.geometry.measures import Measure
from lot.geometry.streams import read_measure
from lot.io import columns as matching
from lot.io.formats import open_reader
from lot.io.formats.base import Reader, ReadOptions, Rows
from lot.io.formats.dialect import parse_number
from lot.results.layout import Layout, normal_form, standardized


def expand(path: str) -> Path:
    """Expand ~ and environment variables; $LOT_DATA_DIR is ./data unless it is set."""
    text = os.path.expandvars(path).replace("$LOT_DATA_DIR", "data")
    return Path(text).expanduser()


class FileDataModule(PairDataModule):
    """Two files of (n, ...) samples: tables, arrays, images or folders of images.

    Args:
        source: The file whose samples are to be mapped.
        target: The file whose samples they should come to resemble.
        columns: The feature columns. By default, every numeric one that has no other job.
        target_columns: The target's names for those columns, in the same order, if they differ.
        label_column: A column of classes, in either file or both.
        weight_column: A column of masses, in either file or both.
        source_labels: A separate file with one class for each row of the source.
        target_labels: Likewise for the target; these only score the result.
        standardize: Scale each side's columns to mean 0 and variance 1 for training. Results
            come back in the target's units.
        encoding: A text file's code page.
        delimiter: A text file's delimiter.
        decimal: A text file's decimal mark.
        header: Whether a text file has a row of names.
        key: The array to take from a .npz or .pt file that has several.
        folder_as: Whether a folder's images are samples or the bands of one scene.
        crop: Train on this part of an image: top, bottom, left, right, in pixels.
        batch_size: Points a side in a step.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     np.save(path := f"{folder}/x.npy", np.ones((5, 2)))
        ...     FileDataModule(path, path).measures[0].shape
        (2,)
    """

    def __init__(
        self,
        source: str | None = None,
        target: str | None = None,
        columns: list[str] | None = None,
        target_columns: list[str] | None = None,
        label_column: str | None = None,
        weight_column: str | None = None,
        source_labels: str | None = None,
        target_labels: str | None = None,
        standardize: bool = False,
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: Literal[".", ","] | None = None,
        header: bool | None = None,
        key: str | None = None,
        folder_as: Literal["images", "bands"] | None = None,
        crop: tuple[int, int, int, int] | None = None,
        batch_size: int = 1024,
    ) -> None:
        super().__init__(batch_size=batch_size)
        if source is None or target is None:
            raise ValueError("give two files with --source and --target, or a --config")
        self.paths = (expand(str(source)), expand(str(target)))
        self.columns, self.target_columns = columns, target_columns
        self.label_column, self.weight_column = label_column, weight_column
        self.label_files, self.standardize = (source_labels, target_labels), standardize
        self.options = ReadOptions(encoding, delimiter, decimal, header, key, folder_as, crop)

    def load(self) -> tuple[Measure, Measure]:
        readers = [open_reader(path, self.options) for path in self.paths]
        labels = _optional_column(readers, self.label_column)
        weights = _optional_column(readers, self.weight_column)
        features = []
        for side, wanted in enumerate((self.columns, self.target_columns or self.columns)):
            reserved = [place for place in (labels[side], weights[side]) if place is not None]
            found = matching.find(readers[side], wanted) if wanted else None
            features.append(found or matching.default_features(readers[side], reserved))
        if not self.target_columns:
            features[1] = matching.aligned(readers[0], features[0], readers[1], features[1])
        sides = map(self._side, (0, 1), readers, features, labels, weights)
        measures, self.layouts = zip(*sides, strict=True)
        return measures

    def _side(
        self, side: int, reader: Reader, features: list[int], label: int | None, weight: int | None
    ) -> tuple[Measure, Layout]:
        if {label, weight} & set(features):
            raise ValueError("a label or weight column cannot be a feature too")
        rows = reader.read(features)
        labels = None if label is None else _classes(rows.others[label])
        if label_file := self.label_files[side]:
            labels = self._label_file(expand(label_file), reader, rows)
        weights = None if weight is None else _weights(reader, rows, weight)
        cloud = read_measure(rows.values, str(reader.path), weights, labels)
        layout = Layout(matching.feature_names(reader, features), reader.pixels, reader.value_range)
        if reader.names is None and len(features) < reader.width:
            layout = replace(layout, positions=tuple(features))
        return standardized(cloud, layout, reader.path) if self.standardize else (cloud, layout)

    def _label_file(self, path: Path, owner: Reader, rows: Rows) -> np.ndarray:
        count = len(rows.values)
        options = ReadOptions(self.options.encoding)
        reader = open_reader(path, options)
        found = reader.read([]).others
        if reader.names and not reader.numeric and len(found[0]) == count - 1:
            # A column of words does not show whether its first is a header; the count does.
            reader = open_reader(path, replace(options, header=False))
            found = reader.read([]).others
        choices = [position for position in found if position != reader.row_names]
        if len(choices) > 1 and self.label_column:
            choices = matching.find(reader, [self.label_column])
        if len(choices) != 1:
            raise ValueError(f"{path} has {len(choices)} columns; it must have one, of classes")
        if (given := len(found[choices[0]])) != count:
            raise ValueError(f"{path} has {given} labels, but {owner.path} has {count} rows")
        if reader.row_names is not None and owner.row_names is not None:
            ours, theirs = _classes(rows.others[owner.row_names]), _classes(found[reader.row_names])
            if (ours != theirs).any() and set(ours) == set(theirs):
                raise ValueError(f"{path} has the rows of {owner.path} in another order; sort both")
        return _classes(found[choices[0]])


def _optional_column(readers: list[Reader], name: str | None) -> list[int | None]:
    """Each file's position of a column that at least one of them must have."""
    if name is None:
        return [None, None]
    columns = [reader.names or range(1, reader.width + 1) for reader in readers]
    having = [normal_form(name) in map(normal_form, names) for names in columns]
    asked = zip(readers, having if any(having) else [True, True], strict=True)
    return [matching.find(reader, [name])[0] if has else None for reader, has in asked]


def _classes(column: np.ndarray) -> np.ndarray:
    """Labels as text, so that 1, 1.0 and "1" from different formats agree."""
    values, codes = np.unique(np.asarray(column).astype(str), return_inverse=True)
    names = [value.strip().removesuffix(".0") for value in values.tolist()]
    return np.array(names)[codes]


def _weights(reader: Reader, rows: Rows, position: int) -> np.ndarray:
    decimal = reader.dialect.decimal if hasattr(reader, "dialect") else "."
    numbers = [parse_number(str(cell), decimal) for cell in rows.others[position]]
    weights = np.array([math.nan if number is None else number for number in numbers])
    reader.require_finite(weights[:, None], [position], 0)
    return weights
